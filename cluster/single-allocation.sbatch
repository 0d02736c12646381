#!/bin/bash
# A whole run in one Slurm allocation: for sites where a job may not submit jobs, or where all the
# workers should start together. With largefluid's environment active:
#
#   sbatch --ntasks=128 --mem-per-cpu=4G cluster/single-allocation.sbatch solve job.toml --out run
#
# The arguments are those of `largefluid`. Each task is one worker, or without --ntasks, each core.
# Ask for memory in whichever way the site wants. Set INTERFACE, as in INTERFACE=ib0, to choose the
# network. Send the same command again to resume.
#
#SBATCH --job-name=largefluid
#SBATCH --time=01:00:00
#SBATCH --open-mode=append

exec largefluid "$@" --allocation
