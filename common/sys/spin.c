/* Limits polling by its recent success, and by whether the host has an idle core. */
#include "common/sys/spin.h"

#include <fcntl.h>
#include <sched.h>
#include <string.h>

#define LOAD_INTERVAL (2 * MILLISECOND)

/* After n failed polls in a row, 2^(n-1) - 1 waits go without polling. This is the largest n. */
#define MAX_FAILURES 6

static int load_fd = -1;
static long cores;

static void open_load(void)
{
	cpu_set_t allowed;

	/* On a single core the event cannot come while this thread polls. */
	if (!sched_getaffinity(0, sizeof(allowed), &allowed) && CPU_COUNT(&allowed) < 2)
		return;
	cores = sysconf(_SC_NPROCESSORS_ONLN);
	load_fd = open("/proc/loadavg", O_RDONLY | O_CLOEXEC);
}

/* The fourth field of /proc/loadavg starts with the number of threads that are runnable now. */
static bool is_crowded_now(void)
{
	char text[128] = "";
	const char *field =
		pread(load_fd, text, sizeof(text) - 1, 0) > 0 ? strchr(text, '/') : NULL;

	field = field ? memrchr(text, ' ', field - text) : NULL;
	return !field || strtol(field, NULL, 10) > cores;
}

/* It takes two crowded samples in a row, since a thread that was only just woken also counts. */
static bool are_cores_scarce(nanoseconds now)
{
	static pthread_once_t once = PTHREAD_ONCE_INIT;
	static _Atomic nanoseconds looked_at;
	static atomic_uint crowded = 2;

	if (now - looked_at > LOAD_INTERVAL) {
		looked_at = now;
		pthread_once(&once, open_load);
		crowded = is_crowded_now() ? MIN(crowded + 1, 2) : 0;
	}
	return crowded == 2;
}

bool spin_again(struct spin *spin, nanoseconds timeout)
{
	nanoseconds now;

	if (spin->skips) {
		spin->skips--;
		return false;
	}
	now = monotonic_now();
	if (!spin->until && !are_cores_scarce(now))
		spin->until = now + timeout;
	if (now < spin->until)
		return true;
	if (spin->until) {
		spin->failures = MIN(spin->failures + 1, MAX_FAILURES);
		spin->skips = (1U << spin->failures) / 2 - 1;
	}
	spin->until = 0;
	return false;
}
