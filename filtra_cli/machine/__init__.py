"""Devices, and the processes of a job."""
