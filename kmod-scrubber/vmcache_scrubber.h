/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* The interface of /dev/vmcache_scrubber, shared with user space. See vmcache_scrubber(4). */
#ifndef VMCACHE_SCRUBBER_H
#define VMCACHE_SCRUBBER_H

#include <linux/ioctl.h>
#include <linux/types.h>

#define VMCACHE_SCRUBBER_NAME "vmcache_scrubber"
#define VMCACHE_SCRUBBER_DEVICE "/dev/" VMCACHE_SCRUBBER_NAME

/* Increase this if any layout or meaning below changes, including that of the fingerprint. */
#define VMCACHE_SCRUBBER_VERSION 1

#define VMCACHE_SCRUBBER_PAGE_BYTES 4096
#define VMCACHE_SCRUBBER_MAX_PAGES 512
/* An alias, for source compatibility. */
#define VMCACHE_SCRUBBER_MOST_PAGES VMCACHE_SCRUBBER_MAX_PAGES

/* A fingerprint is XXH64, with seed 0, of this many bytes at the start of a page. */
#define VMCACHE_SCRUBBER_FINGERPRINT_BYTES 256

#define VMCACHE_SCRUBBER_PRESENT 1
#define VMCACHE_SCRUBBER_MERGED 2

/* What a scan found at one page. It is all zeros if the page is absent. */
struct vmcache_scrubber_report {
	__u64 fingerprint;
	__u64 flags;
};

struct vmcache_scrubber_header {
	__u32 version;
	__s32 pid;	/* in the caller's namespace */
	__u32 count;	/* of pages; with 0, a call only checks version, permission and process */
	__u32 reserved; /* zero */
};

/* Pointers travel as 64-bit numbers, so that 32-bit callers have the same layout. */
struct vmcache_scrubber_scan {
	struct vmcache_scrubber_header header;
	__u64 address; /* of the first page, in the target */
	__u64 reports; /* out: struct vmcache_scrubber_report[count] */
};

struct vmcache_scrubber_copy {
	struct vmcache_scrubber_header header;
	__u64 addresses; /* in: __u64[count], each of a page in the target */
	__u64 pages;	 /* out: count pages; those of absent pages are left unchanged */
	__u64 copied;	 /* out: __u8[count], each 0 or 1 */
};

#define VMCACHE_SCRUBBER_WRITE 1

/*
 * A run of whole blocks of a file that a process is about to read into, or write from, consecutive
 * whole pages of its memory.
 */
struct vmcache_scrubber_transfer {
	__u64 inode;   /* the file's number, as stat() shows it through the mount */
	__u64 offset;  /* of the first block */
	__u64 address; /* of the first page */
	/* In the namespace of the process that started the watch, or 0 if it has none there. */
	__s32 pid;
	__u16 pages;
	__u16 flags;
};

struct vmcache_scrubber_watch {
	__u32 version;
	__u32 major, minor; /* the mount's device */
	__u32 reserved;	    /* zero */
};

struct vmcache_scrubber_drain {
	__u32 version;
	__u32 count;	 /* the most transfers to take; the call returns how many it took */
	__u64 transfers; /* out: struct vmcache_scrubber_transfer[count] */
	__u64 dropped;	 /* out: how many have found the ring full since the watch began */
};

#define VMCACHE_SCRUBBER_SCAN _IOW(0xb9, 0x40, struct vmcache_scrubber_scan)
#define VMCACHE_SCRUBBER_COPY _IOW(0xb9, 0x41, struct vmcache_scrubber_copy)

/* A module that predates these two ioctls fails them with ENOTTY. */
#define VMCACHE_SCRUBBER_WATCH _IOW(0xb9, 0x42, struct vmcache_scrubber_watch)
#define VMCACHE_SCRUBBER_DRAIN _IOWR(0xb9, 0x43, struct vmcache_scrubber_drain)

#endif
