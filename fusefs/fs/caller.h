/* Creates files as the process that made the request: with its user, its group and its umask. */
#pragma once

#include <fuse_lowlevel.h>
#include <stdbool.h>

/* Call before the request threads are started, which inherit what it sets. */
void caller_setup(void);

struct caller {
	/* The thread has taken the caller's user and group, which only root can do. */
	bool switched;
	mode_t mode; /* to create the file with */
};

/* Gives this thread the caller's IDs until caller_leave(), and its umask until the next call. */
struct caller caller_become(fuse_req_t request, mode_t mode);
void caller_leave(const struct caller *caller);
