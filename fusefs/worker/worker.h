/* The process that serves requests, from what the supervisor hands it. */
#pragma once

/* Returns the exit status. */
int worker_main(void);
