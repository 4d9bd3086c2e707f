/* Creating files as the process that asked: its user, its group and its umask. */
#pragma once

#include <fuse_lowlevel.h>
#include <stdbool.h>

/* Call before the request threads are started, which inherit what it sets. */
void caller_setup(void);

struct caller {
	bool switched;
	mode_t mode; /* to create the file with */
};

/* Lasts for this thread until caller_leave(). */
struct caller caller_become(fuse_req_t request, mode_t mode);
void caller_leave(const struct caller *caller);
