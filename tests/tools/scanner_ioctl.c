/* What kmod-scrubber must refuse. Needs root, and the module loaded. */
#include <linux/capability.h>
#include <sys/ioctl.h>
#include <sys/syscall.h>

#include "kmod-scrubber/vmcache_scrubber.h"
#include "tests/unit/scanned_child.h"

#define KERNEL_ADDRESS 0xffffffff81000000
#define KTHREADD 2

static int device;
static uint64_t address;
static struct vmcache_scrubber_scan good_scan;
static struct vmcache_scrubber_copy good_copy;

static int call(unsigned long command, const void *request)
{
	return checked(ioctl(device, command, request));
}

/* Each request differs in one field from one that works. */
#define assert_changed(command, good, field, value, expected)        \
	do {                                                         \
		__typeof__(good) request = (good);                   \
                                                                     \
		assert_int_equal(call(command, &request), 0);        \
		request.field = (value);                             \
		assert_int_equal(call(command, &request), expected); \
	} while (0)
#define assert_scan(...) assert_changed(VMCACHE_SCRUBBER_SCAN, good_scan, __VA_ARGS__)
#define assert_copy(...) assert_changed(VMCACHE_SCRUBBER_COPY, good_copy, __VA_ARGS__)
#define assert_both(...)                  \
	do {                              \
		assert_scan(__VA_ARGS__); \
		assert_copy(__VA_ARGS__); \
	} while (0)

static int prepare(void **state)
{
	struct vmcache_scrubber_header header = { VMCACHE_SCRUBBER_VERSION, getpid(), 1, 0 };

	map_area(state);
	fill_all();
	address = (uintptr_t)area;
	good_scan = (struct vmcache_scrubber_scan){ header, address, (uintptr_t)blocks };
	good_copy = (struct vmcache_scrubber_copy){ header, (uintptr_t)&address, (uintptr_t)blocks,
						    (uintptr_t)copied };
	device = open(VMCACHE_SCRUBBER_DEVICE, O_RDONLY);
	return device < 0;
}

static void bad_headers(void **state)
{
	(void)state;
	assert_both(header.version, VMCACHE_SCRUBBER_VERSION + 1, -EPROTO);
	assert_both(header.reserved, 1, -EINVAL);
	assert_both(header.count, VMCACHE_SCRUBBER_MAX_PAGES + 1, -EINVAL);
	assert_both(header.count, UINT32_MAX, -EINVAL);
	assert_both(header.pid, 0, -ESRCH);
	assert_both(header.pid, -1, -ESRCH);
	assert_both(header.pid, INT32_MAX, -ESRCH);
	assert_both(header.pid, KTHREADD, -ESRCH);
	assert_int_equal(call(VMCACHE_SCRUBBER_COPY + 1, &good_copy), -ENOTTY);
}

static void bad_addresses(void **state)
{
	uint64_t unaligned = address + 8, last = -BLOCK_BYTES, kernel = KERNEL_ADDRESS;

	(void)state;
	assert_scan(address, unaligned, -EINVAL);
	assert_scan(address, last, -EINVAL);
	assert_copy(addresses, (uintptr_t)&unaligned, -EINVAL);
	assert_copy(addresses, (uintptr_t)&last, -EINVAL);
	assert_copy(addresses, (uintptr_t)&kernel, 0);
	assert_false(copied[0]);
	assert_scan(address, kernel, 0);
	assert_memory_equal(blocks, zero_block, sizeof(struct vmcache_scrubber_report));
}

static void bad_pointers(void **state)
{
	const uint64_t pointers[] = { 0, (uintptr_t)reserve, KERNEL_ADDRESS };

	(void)state;
	for (size_t i = 0; i < ARRAY_SIZE(pointers); i++) {
		assert_int_equal(call(VMCACHE_SCRUBBER_SCAN, (void *)pointers[i]), -EFAULT);
		assert_scan(reports, pointers[i], -EFAULT);
		assert_copy(addresses, pointers[i], -EFAULT);
		assert_copy(pages, pointers[i], -EFAULT);
		assert_copy(copied, pointers[i], -EFAULT);
	}
}

/* No filesystem has this device, so its ring stays empty. */
static const struct vmcache_scrubber_watch good_watch = { VMCACHE_SCRUBBER_VERSION, 4095, 1, 0 };

static void bad_watches(void **state)
{
	struct vmcache_scrubber_watch watch[] = { good_watch, good_watch, good_watch, good_watch };
	struct vmcache_scrubber_drain good_drain = { VMCACHE_SCRUBBER_VERSION, 1, (uintptr_t)blocks,
						     1 };

	(void)state;
	watch[0].version++;
	watch[1].reserved = 1;
	watch[2].major = UINT32_MAX;
	watch[3].minor = UINT32_MAX;
	for (size_t i = 0; i < ARRAY_SIZE(watch); i++)
		assert_int_equal(call(VMCACHE_SCRUBBER_WATCH, &watch[i]), i ? -EINVAL : -EPROTO);
	assert_int_equal(call(VMCACHE_SCRUBBER_WATCH, reserve), -EFAULT);
	assert_int_equal(call(VMCACHE_SCRUBBER_DRAIN, &good_drain), -EINVAL);

	assert_int_equal(call(VMCACHE_SCRUBBER_WATCH, &good_watch), 0);
	assert_int_equal(call(VMCACHE_SCRUBBER_WATCH, &good_watch), -EBUSY);
	assert_int_equal(call(VMCACHE_SCRUBBER_DRAIN, &good_drain), 0);
	assert_int_equal(good_drain.dropped, 0);
	assert_int_equal(call(VMCACHE_SCRUBBER_DRAIN, reserve), -EFAULT);
	assert_changed(VMCACHE_SCRUBBER_DRAIN, good_drain, version, 0, -EPROTO);
	assert_changed(VMCACHE_SCRUBBER_DRAIN, good_drain, count, UINT32_MAX, -EINVAL);
}

static void allow_tracing(bool allowed)
{
	struct __user_cap_header_struct header = { .version = _LINUX_CAPABILITY_VERSION_3 };
	struct __user_cap_data_struct sets[_LINUX_CAPABILITY_U32S_3];

	assert_int_equal(syscall(SYS_capget, &header, sets), 0);
	sets[0].effective = sets[0].permitted & ~(allowed ? 0 : CAP_TO_MASK(CAP_SYS_PTRACE));
	assert_int_equal(syscall(SYS_capset, &header, sets), 0);
}

static void an_open_descriptor_without_the_capability(void **state)
{
	struct vmcache_scrubber_drain drain = { .version = VMCACHE_SCRUBBER_VERSION };

	(void)state;
	allow_tracing(false);
	assert_int_equal(call(VMCACHE_SCRUBBER_WATCH, &good_watch), -EPERM);
	assert_int_equal(call(VMCACHE_SCRUBBER_DRAIN, &drain), -EPERM);
	assert_int_equal(call(VMCACHE_SCRUBBER_SCAN, &good_scan), -EPERM);
	assert_int_equal(call(VMCACHE_SCRUBBER_COPY, &good_copy), -EPERM);
	allow_tracing(true);
	assert_int_equal(call(VMCACHE_SCRUBBER_SCAN, &good_scan), 0);
}

static void another_user(void **state)
{
	(void)state;
	assert_int_equal(seteuid(NOBODY), 0);
	assert_int_equal(checked(open(VMCACHE_SCRUBBER_DEVICE, O_RDONLY)), -EACCES);
	assert_int_equal(seteuid(0), 0);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(bad_headers),
		cmocka_unit_test(bad_addresses),
		cmocka_unit_test(bad_pointers),
		cmocka_unit_test(bad_watches),
		cmocka_unit_test(an_open_descriptor_without_the_capability),
		cmocka_unit_test(another_user),
	};

	return cmocka_run_group_tests(tests, prepare, NULL);
}
