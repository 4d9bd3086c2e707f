/* Striped counters, which can be kept in a memfd so that they outlive the worker. */
#include "common/stats/counters.h"

#include <fcntl.h>
#include <string.h>
#include <sys/mman.h>

static struct stripe {
	_Alignas(64) _Atomic uint64_t values[COUNTER_COUNT];
} own_stripes[COUNTER_STRIPES], *stripes = own_stripes;

#define COUNTER_TEXT(identifier, name, help) name "\0"
const char counter_names[] = COUNTERS(COUNTER_TEXT);
const size_t counter_names_bytes = sizeof(counter_names) - 1;

int counters_share(void)
{
	AUTO_CLOSE int fd = memfd_create("vmcachefs-counters", MFD_CLOEXEC);
	void *memory;

	if (fd < 0 || fallocate(fd, 0, 0, sizeof(own_stripes)) < 0 ||
	    (memory = mmap(NULL, sizeof(own_stripes), PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0)) ==
		    MAP_FAILED)
		return -errno;
	stripes = memory;
	return take_fd(&fd);
}

void counters_inherit(int fd, const char *names, size_t length)
{
	size_t count = 0, place = 0;

	for (const char *name = names; name < names + length; name += strlen(name) + 1)
		count++;
	for (const char *name = names; name < names + length; name += strlen(name) + 1, place++) {
		int counter = 0;
		uint64_t value;

		while (counter < COUNTER_COUNT && strcmp(name, counter_name(counter)) != 0)
			counter++;
		/* Sum over the stripes, each of which is padded to whole cache lines. */
		for (off_t at = (off_t)(place * sizeof(value));
		     counter < COUNTER_COUNT &&
		     pread(fd, &value, sizeof(value), at) == sizeof(value);
		     at += (off_t)roundup(count * sizeof(value), 64))
			counter_add(counter, value);
	}
}

size_t counter_stripe(void)
{
	static _Thread_local size_t mine; /* the stripe plus 1, or 0 before the first call */
	static atomic_uint threads;

	if (!mine)
		mine = 1 + threads++ % COUNTER_STRIPES;
	return mine - 1;
}

void counter_add(enum counter counter, uint64_t amount)
{
	bump(&stripes[counter_stripe()].values[counter], amount);
}

uint64_t counter_value(enum counter counter)
{
	uint64_t sum = 0;

	for (size_t i = 0; i < COUNTER_STRIPES; i++)
		sum += stripes[i].values[counter];
	return sum;
}

const char *counter_name(enum counter counter)
{
#define COUNTER_NAME(identifier, name, help) name,
	static const char *const names[] = { COUNTERS(COUNTER_NAME) };

	return names[counter];
}

const char *source_name(enum read_source source)
{
	return strchr(counter_name(source_counter(source)), '.') + 1;
}
