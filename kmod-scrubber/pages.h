/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Takes references to another process's mapped pages, leaving its page tables as they are. */
#ifndef VMCACHE_SCRUBBER_PAGES_H
#define VMCACHE_SCRUBBER_PAGES_H

#include <linux/mm_types.h>

/*
 * Both set pages[i] to a reference, or to NULL where nothing readable is mapped. They hold the mmap
 * lock for this one batch, and wait for no I/O. On -EINTR they have taken nothing.
 */
int pages_get_range(struct mm_struct *memory, u64 address, size_t count, struct page **pages);
int pages_get_list(struct mm_struct *memory, const u64 *addresses, size_t count,
		   struct page **pages);

/* Drops the references, skipping NULL entries. */
void pages_put(struct page **pages, size_t count);

#endif
