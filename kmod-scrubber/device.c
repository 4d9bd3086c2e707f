// SPDX-License-Identifier: MIT OR GPL-2.0-only
/*
 * The /dev/vmcache_scrubber device. Its ioctls fingerprint and copy another process's pages, and
 * report the addresses that processes read into and write from.
 *
 * A watch is the only state that outlives a call, and it ends when its descriptor is closed. An
 * open descriptor holds a reference to the module, so unloading has nothing to wait for.
 *
 * The caller's memory is touched only after the target's mmap lock is released. Caller and target
 * may be the same process, and a page fault would then take that lock again.
 */
#include <linux/capability.h>
#include <linux/fs.h>
#include <linux/miscdevice.h>
#include <linux/mm.h>
#include <linux/module.h>
#include <linux/prefetch.h>
#include <linux/sched/mm.h>
#include <linux/slab.h>
#include <linux/uaccess.h>
#include <linux/xxhash.h>

#include "pages.h"
#include "vmcache_scrubber.h"
#include "watch.h"

static_assert(PAGE_SIZE == VMCACHE_SCRUBBER_PAGE_BYTES);

/* How many pages are looked up each time that the mmap lock is taken. */
#define BATCH_PAGES 128

/*
 * How far ahead to prefetch. The first bytes of every page map to the same few CPU cache sets, so
 * prefetching more pages would evict the earlier ones.
 */
#define PREFETCH_PAGES 4

union request {
	struct vmcache_scrubber_header header;
	struct vmcache_scrubber_scan scan;
	struct vmcache_scrubber_copy copy;
};

/* Working space for one batch. It is allocated, being too large for the kernel stack. */
struct batch {
	struct page *pages[BATCH_PAGES];
	union {
		struct vmcache_scrubber_report reports[BATCH_PAGES];
		struct {
			u64 addresses[BATCH_PAGES];
			u8 copied[BATCH_PAGES];
		};
	};
};

static bool is_page_range(u64 address, size_t count)
{
	return IS_ALIGNED(address, PAGE_SIZE) && address <= U64_MAX - count * PAGE_SIZE;
}

static struct vmcache_scrubber_report report_on(struct page *page)
{
	struct vmcache_scrubber_report report = {};

	if (!page)
		return report;
	report.fingerprint = xxh64(page_address(page), VMCACHE_SCRUBBER_FINGERPRINT_BYTES, 0);
	report.flags = VMCACHE_SCRUBBER_PRESENT;
	if (folio_test_ksm(page_folio(page)))
		report.flags |= VMCACHE_SCRUBBER_MERGED;
	return report;
}

static void report_on_batch(struct batch *batch, size_t count)
{
	struct page **pages = batch->pages;

	for (size_t i = 0; i < count; i++) {
		if (i + PREFETCH_PAGES < count && pages[i + PREFETCH_PAGES]) {
			char *bytes = page_address(pages[i + PREFETCH_PAGES]);

			for (size_t at = 0; at < VMCACHE_SCRUBBER_FINGERPRINT_BYTES;
			     at += L1_CACHE_BYTES)
				prefetch(bytes + at);
		}
		/*
		 * Hash a repeated page only once. A guest has long runs of the zero page, or of the
		 * one page into which KSM has merged its zeros.
		 */
		if (i && pages[i] == pages[i - 1])
			batch->reports[i] = batch->reports[i - 1];
		else
			batch->reports[i] = report_on(pages[i]);
	}
}

static int scan_batch(struct mm_struct *memory, const struct vmcache_scrubber_scan *scan,
		      size_t first, size_t count, struct batch *batch)
{
	struct vmcache_scrubber_report __user *reports = u64_to_user_ptr(scan->reports);
	int error = pages_get_range(memory, scan->address + first * PAGE_SIZE, count, batch->pages);

	if (error)
		return error;
	report_on_batch(batch, count);
	pages_put(batch->pages, count);
	return copy_to_user(reports + first, batch->reports, count * sizeof(*reports)) ? -EFAULT
										       : 0;
}

static int copy_batch(struct mm_struct *memory, const struct vmcache_scrubber_copy *copy,
		      size_t first, size_t count, struct batch *batch)
{
	u64 __user *addresses = u64_to_user_ptr(copy->addresses);
	u8 __user *pages = u64_to_user_ptr(copy->pages);
	u8 __user *copied = u64_to_user_ptr(copy->copied);
	int error;

	if (copy_from_user(batch->addresses, addresses + first, count * sizeof(*addresses)))
		return -EFAULT;
	for (size_t i = 0; i < count; i++)
		if (!is_page_range(batch->addresses[i], 1))
			return -EINVAL;
	error = pages_get_list(memory, batch->addresses, count, batch->pages);
	if (error)
		return error;
	for (size_t i = 0; i < count && !error; i++) {
		batch->copied[i] = batch->pages[i] != NULL;
		if (batch->pages[i] && copy_to_user(pages + (first + i) * PAGE_SIZE,
						    page_address(batch->pages[i]), PAGE_SIZE))
			error = -EFAULT;
	}
	pages_put(batch->pages, count);
	if (error)
		return error;
	return copy_to_user(copied + first, batch->copied, count) ? -EFAULT : 0;
}

static int read_request(unsigned int command, void __user *argument, union request *request)
{
	if (command != VMCACHE_SCRUBBER_SCAN && command != VMCACHE_SCRUBBER_COPY)
		return -ENOTTY;
	if (copy_from_user(request, argument, _IOC_SIZE(command)))
		return -EFAULT;
	if (request->header.version != VMCACHE_SCRUBBER_VERSION)
		return -EPROTO;
	if (request->header.reserved || request->header.count > VMCACHE_SCRUBBER_MAX_PAGES)
		return -EINVAL;
	if (command == VMCACHE_SCRUBBER_SCAN &&
	    !is_page_range(request->scan.address, request->header.count))
		return -EINVAL;
	return 0;
}

/*
 * Returns a reference to a process's memory, which keeps an exit from unmapping it. Returns NULL if
 * there is no such process, or if it is a zombie or a kernel thread.
 */
static struct mm_struct *get_memory(pid_t number)
{
	struct task_struct *task;
	struct mm_struct *memory;

	rcu_read_lock();
	task = pid_task(find_vpid(number), PIDTYPE_PID);
	memory = task ? get_task_mm(task) : NULL;
	rcu_read_unlock();
	return memory;
}

static int serve(unsigned int command, const union request *request, struct mm_struct *memory)
{
	struct batch *batch = kmalloc(sizeof(*batch), GFP_KERNEL);
	int error = batch ? 0 : -ENOMEM;

	for (size_t first = 0; first < request->header.count && !error; first += BATCH_PAGES) {
		size_t count = min_t(size_t, request->header.count - first, BATCH_PAGES);

		if (command == VMCACHE_SCRUBBER_SCAN)
			error = scan_batch(memory, &request->scan, first, count, batch);
		else
			error = copy_batch(memory, &request->copy, first, count, batch);
	}
	kfree(batch);
	return error;
}

static long start_watch(struct file *file, const struct vmcache_scrubber_watch __user *argument)
{
	struct vmcache_scrubber_watch request;
	struct watch *watch;
	dev_t device;

	if (copy_from_user(&request, argument, sizeof(request)))
		return -EFAULT;
	if (request.version != VMCACHE_SCRUBBER_VERSION)
		return -EPROTO;
	device = MKDEV(request.major, request.minor);
	if (request.reserved || MAJOR(device) != request.major || MINOR(device) != request.minor)
		return -EINVAL;
	watch = watch_start(device);
	if (IS_ERR(watch))
		return PTR_ERR(watch);
	if (!cmpxchg(&file->private_data, NULL, watch))
		return 0;
	watch_stop(watch);
	return -EBUSY;
}

static long drain_watch(struct file *file, struct vmcache_scrubber_drain __user *argument)
{
	/* Pairs with the exchange in start_watch(), so the watch is seen complete. */
	struct watch *watch = smp_load_acquire(&file->private_data);
	struct vmcache_scrubber_drain request;
	long count;

	if (copy_from_user(&request, argument, sizeof(request)))
		return -EFAULT;
	if (request.version != VMCACHE_SCRUBBER_VERSION)
		return -EPROTO;
	if (!watch || request.count > VMCACHE_SCRUBBER_MAX_PAGES)
		return -EINVAL;
	count = watch_drain(watch, u64_to_user_ptr(request.transfers), request.count,
			    &request.dropped);
	return count >= 0 && put_user(request.dropped, &argument->dropped) ? -EFAULT : count;
}

static long scrubber_ioctl(struct file *file, unsigned int command, unsigned long argument)
{
	union request request;
	struct mm_struct *memory;
	int error;

	/*
	 * Check at every call, because a descriptor can outlive its opener's privileges or be
	 * passed to another process.
	 */
	if (!capable(CAP_SYS_PTRACE))
		return -EPERM;
	if (command == VMCACHE_SCRUBBER_WATCH)
		return start_watch(file, (void __user *)argument);
	if (command == VMCACHE_SCRUBBER_DRAIN)
		return drain_watch(file, (void __user *)argument);
	error = read_request(command, (void __user *)argument, &request);
	if (error)
		return error;
	memory = get_memory(request.header.pid);
	if (!memory)
		return -ESRCH;
	error = serve(command, &request, memory);
	mmput(memory);
	return error;
}

/*
 * private_data holds the descriptor's watch, so clear the pointer that the misc driver put there.
 */
static int scrubber_open(struct inode *inode, struct file *file)
{
	file->private_data = NULL;
	return 0;
}

static int scrubber_release(struct inode *inode, struct file *file)
{
	if (file->private_data)
		watch_stop(file->private_data);
	return 0;
}

static const struct file_operations scrubber_operations = {
	.owner = THIS_MODULE,
	.open = scrubber_open,
	.release = scrubber_release,
	.unlocked_ioctl = scrubber_ioctl,
	.compat_ioctl = compat_ptr_ioctl,
};

static struct miscdevice scrubber_device = {
	.minor = MISC_DYNAMIC_MINOR,
	.name = VMCACHE_SCRUBBER_NAME,
	.fops = &scrubber_operations,
	.mode = 0600,
};
module_misc_device(scrubber_device);

MODULE_DESCRIPTION("Locates, fingerprints and copies guests' pages for vmcachefs");
MODULE_LICENSE("Dual MIT/GPL");
