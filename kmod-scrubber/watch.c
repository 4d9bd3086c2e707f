// SPDX-License-Identifier: MIT OR GPL-2.0-only
/*
 * Reports where in a process's memory each block that it reads or writes through a mount lies.
 *
 * A FUSE request tells the daemon the file offset, but not the caller's address. Both are in the
 * arguments of FUSE's read_iter and write_iter, which every kind of I/O enters before its request
 * is queued. So a kprobe there has put a transfer in the ring by the time the daemon sees the
 * request. The probes use only the VFS's public types, read only kernel memory, and never wait: a
 * transfer that finds the ring full is dropped and counted.
 */
#include <linux/fs.h>
#include <linux/kfifo.h>
#include <linux/kprobes.h>
#include <linux/log2.h>
#include <linux/moduleparam.h>
#include <linux/pid_namespace.h>
#include <linux/rculist.h>
#include <linux/slab.h>
#include <linux/uio.h>
#include <linux/version.h>

#include "watch.h"

#define MIN_RING 2U
#define MAX_RING (1U << 20)

static unsigned int ring_size = 16384;
module_param(ring_size, uint, 0644);
MODULE_PARM_DESC(ring_size, "Transfers that the ring of each new watch holds");

struct watch {
	struct list_head link; /* in `watches` */
	dev_t device;
	struct pid_namespace *namespace;

	/*
	 * A kfifo needs no lock between one writer and one reader. These two locks ensure that
	 * there is only one of each at a time.
	 */
	raw_spinlock_t write_lock;
	struct mutex read_lock;
	DECLARE_KFIFO_PTR(ring, struct vmcache_scrubber_transfer);
	void *memory;
	u64 dropped; /* under write_lock */
};

/* Probes read the list under RCU. The lock covers changes to it, and the probes' registration. */
static LIST_HEAD(watches);
static DEFINE_MUTEX(watches_lock);

/* Reports the whole blocks of a segment, provided that they line up with pages of memory. */
static void report_segment(struct watch *watch, struct vmcache_scrubber_transfer transfer,
			   u64 offset, u64 address, u64 length)
{
	u64 head = -offset % PAGE_SIZE;

	if ((address - offset) % PAGE_SIZE || length < head + PAGE_SIZE)
		return;
	transfer.offset = offset + head;
	transfer.address = address + head;
	transfer.pages = min_t(u64, (length - head) / PAGE_SIZE, U16_MAX);
	if (!kfifo_put(&watch->ring, transfer))
		WRITE_ONCE(watch->dropped, watch->dropped + 1);
}

static const struct iovec *segments_of(const struct iov_iter *iter)
{
#if LINUX_VERSION_CODE < KERNEL_VERSION(6, 4, 0)
	return iter->iov;
#else
	return iter_iov(iter);
#endif
}

static void report_call(struct watch *watch, const struct kiocb *call, const struct iov_iter *iter,
			u16 flags)
{
	struct vmcache_scrubber_transfer transfer = {
		.inode = file_inode(call->ki_filp)->i_ino,
		.pid = task_tgid_nr_ns(current, watch->namespace),
		.flags = flags,
	};
	size_t left = iov_iter_count(iter), skip = iter->iov_offset;
	u64 offset = call->ki_pos;

	raw_spin_lock(&watch->write_lock);
	if (iter_is_ubuf(iter))
		report_segment(watch, transfer, offset, (uintptr_t)iter->ubuf + skip, left);
	for (unsigned long i = 0; iter_is_iovec(iter) && i < iter->nr_segs && left; i++) {
		const struct iovec *segment = segments_of(iter) + i;
		size_t length = min(segment->iov_len - skip, left);

		report_segment(watch, transfer, offset, (uintptr_t)segment->iov_base + skip,
			       length);
		offset += length;
		left -= length;
		skip = 0;
	}
	raw_spin_unlock(&watch->write_lock);
}

static int on_call(struct pt_regs *registers, u16 flags)
{
	const struct kiocb *call = (void *)regs_get_kernel_argument(registers, 0);
	const struct iov_iter *iter = (void *)regs_get_kernel_argument(registers, 1);
	dev_t device = file_inode(call->ki_filp)->i_sb->s_dev;
	struct watch *watch;

	rcu_read_lock();
	list_for_each_entry_rcu(watch, &watches, link) if (watch->device == device)
		report_call(watch, call, iter, flags);
	rcu_read_unlock();
	return 0;
}

static int on_read(struct kprobe *probe, struct pt_regs *registers)
{
	return on_call(registers, 0);
}

static int on_write(struct kprobe *probe, struct pt_regs *registers)
{
	return on_call(registers, VMCACHE_SCRUBBER_WRITE);
}

static struct kprobe read_probe, write_probe;
static struct kprobe *probes[] = { &read_probe, &write_probe };

/* The probes are registered only while a watch exists, since they slow every FUSE mount. */
static int register_probes(void)
{
	int error;

	/* Reset the probes, since state left by an earlier registration makes a new one fail. */
	read_probe =
		(struct kprobe){ .symbol_name = "fuse_file_read_iter", .pre_handler = on_read };
	write_probe =
		(struct kprobe){ .symbol_name = "fuse_file_write_iter", .pre_handler = on_write };
	error = register_kprobes(probes, ARRAY_SIZE(probes));
	return error && error != -ENOMEM ? -EOPNOTSUPP : error;
}

static void free_watch(struct watch *watch)
{
	put_pid_ns(watch->namespace);
	kvfree(watch->memory);
	kfree(watch);
}

struct watch *watch_start(dev_t device)
{
	size_t bytes = roundup_pow_of_two(clamp(READ_ONCE(ring_size), MIN_RING, MAX_RING)) *
		       sizeof(struct vmcache_scrubber_transfer);
	struct watch *watch = kzalloc(sizeof(*watch), GFP_KERNEL_ACCOUNT);
	int error;

	if (!watch)
		return ERR_PTR(-ENOMEM);
	watch->device = device;
	watch->namespace = get_pid_ns(task_active_pid_ns(current));
	raw_spin_lock_init(&watch->write_lock);
	mutex_init(&watch->read_lock);
	watch->memory = kvmalloc(bytes, GFP_KERNEL_ACCOUNT);
	error = watch->memory ? kfifo_init(&watch->ring, watch->memory, bytes) : -ENOMEM;

	mutex_lock(&watches_lock);
	if (!error && list_empty(&watches))
		error = register_probes();
	if (!error)
		list_add_rcu(&watch->link, &watches);
	mutex_unlock(&watches_lock);
	if (!error)
		return watch;
	free_watch(watch);
	return ERR_PTR(error);
}

void watch_stop(struct watch *watch)
{
	mutex_lock(&watches_lock);
	list_del_rcu(&watch->link);
	/* This waits for handlers that are running, so the module's code may go afterwards. */
	if (list_empty(&watches))
		unregister_kprobes(probes, ARRAY_SIZE(probes));
	mutex_unlock(&watches_lock);
	/* A handler that found this watch on the list may still be writing to its ring. */
	synchronize_rcu();
	free_watch(watch);
}

long watch_drain(struct watch *watch, struct vmcache_scrubber_transfer __user *transfers,
		 size_t count, u64 *dropped)
{
	unsigned int bytes;
	int error = mutex_lock_killable(&watch->read_lock);

	if (error)
		return error;
	error = kfifo_to_user(&watch->ring, transfers, count * sizeof(*transfers), &bytes);
	mutex_unlock(&watch->read_lock);
	*dropped = READ_ONCE(watch->dropped);
	return error ? error : bytes / sizeof(*transfers);
}
