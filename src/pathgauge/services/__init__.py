"""What runs unattended, and the jobs, scheduler and HTTP server that it shares."""
