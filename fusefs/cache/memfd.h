/* Large, sparse shared memory that other processes can be given to read. */
#pragma once

#include "common/base/util.h"

/* Returns the descriptor or a negative errno. */
int memfd_open(const char *name, uint64_t bytes);

/* Maps the memory and leaves it out of core dumps. On failure, returns NULL and sets errno. */
void *memfd_map(int fd, uint64_t bytes);

/* Returns a new descriptor through which no other user can ever write, or a negative errno. */
int memfd_for_reading(int fd);

/*
 * Frees the memory, whoever else still has a descriptor. This process must not touch a mapping of
 * it again. `fd` may be -1.
 */
void memfd_discard(int fd);
