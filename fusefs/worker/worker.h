/* The worker: the process that serves requests, starting from the records in the fd store. */
#pragma once

/* Runs until the mount is gone or the worker is retired, and returns the exit status. */
int worker_main(void);
