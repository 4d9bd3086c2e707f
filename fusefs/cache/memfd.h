/* Large, sparse memory that other processes are given to read. */
#pragma once

#include "common/base/util.h"

/* Returns the descriptor or a negative errno. */
int memfd_open(const char *name, uint64_t bytes);

/* Returns NULL and errno on failure. It is left out of core dumps. */
void *memfd_map(int fd, uint64_t bytes);

/* A descriptor by which no other user can ever write, or a negative errno. */
int memfd_for_reading(int fd);

/* Frees the memory, whoever else still has a descriptor. This process must not touch it again. */
void memfd_discard(int fd);
