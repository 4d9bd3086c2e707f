/*
 * Reads available memory from /proc/meminfo and the cgroups' files, and stalls from the kernel's
 * pressure stall information (PSI). The files stay open, since they are read often.
 */
#include "common/sys/pressure.h"

#include <fcntl.h>
#include <string.h>

#include "common/sys/memory.h"

#define MAX_DOMAINS 8

/* The cgroups are looked up again this often, since limits change and processes are moved. */
#define SURVEY_INTERVAL (5 * SECOND)
#define STALL_WINDOW (500 * MILLISECOND)

/* A memory domain: the host, or a cgroup with a limit. Its ints are open descriptors. */
struct domain {
	int64_t limit;
	int usage; /* -1 for the host */
	int details, stalls;
	bool unified;
	int64_t stalled_us;
	nanoseconds stalls_read_at;
};

struct pressure {
	struct domain domains[MAX_DOMAINS];
	size_t count;
	nanoseconds surveyed_at;
};

static int open_in(const char *directory, const char *name)
{
	AUTO_FREE char *path = must_format("%s/%s", directory, name);

	return open(path, O_RDONLY | O_CLOEXEC);
}

struct file_text {
	char text[4096];
};

static const char *read_anew(int fd, struct file_text *file)
{
	ssize_t length = pread(fd, file->text, sizeof(file->text) - 1, 0);

	file->text[MAX(length, 0)] = '\0';
	return file->text;
}

static int64_t number_after(const char *text, const char *label)
{
	const char *found = strstr(text, label);

	return found ? strtoll(found + strlen(label), NULL, 10) : 0;
}

static void add_cgroup(const struct cgroup *cgroup, void *context)
{
	struct pressure *pressure = context;
	const char *usage = cgroup->unified ? "memory.current" : "memory.usage_in_bytes";

	if (pressure->count < MAX_DOMAINS && cgroup->limit < memory_physical())
		pressure->domains[pressure->count++] = (struct domain){
			.limit = (int64_t)cgroup->limit,
			.usage = open_in(cgroup->directory, usage),
			.details = open_in(cgroup->directory, "memory.stat"),
			.stalls = open_in(cgroup->directory, "memory.pressure"),
			.unified = cgroup->unified,
		};
}

static void close_domains(struct pressure *pressure)
{
	for (; pressure->count; pressure->count--) {
		const struct domain *domain = &pressure->domains[pressure->count - 1];

		close_pointee(&domain->usage);
		close_pointee(&domain->details);
		close_pointee(&domain->stalls);
	}
}

static void survey(struct pressure *pressure)
{
	close_domains(pressure);
	pressure->surveyed_at = monotonic_now();
	pressure->domains[pressure->count++] = (struct domain){
		.limit = (int64_t)memory_physical(),
		.usage = -1,
		.details = open_in("/proc", "meminfo"),
		.stalls = open_in("/proc", "pressure/memory"),
	};
	memory_each_cgroup(OWN_CGROUPS, CGROUP_ROOT, add_cgroup, pressure);
}

struct pressure *pressure_open(void)
{
	struct pressure *pressure = must_alloc(sizeof(*pressure));

	survey(pressure);
	return pressure;
}

void pressure_close(struct pressure *pressure)
{
	close_domains(pressure);
	free(pressure);
}

static int64_t available_in(const struct domain *domain)
{
	struct file_text details, usage;

	if (!*read_anew(domain->details, &details))
		return domain->limit;
	if (domain->usage < 0)
		return number_after(details.text, "MemAvailable:") * (int64_t)KIB;
	/* A cgroup's usage includes its page cache. The kernel can drop that, so add it back. */
	return domain->limit - number_after(read_anew(domain->usage, &usage), "") +
	       number_after(details.text,
			    domain->unified ? "\ninactive_file " : "total_inactive_file ") +
	       number_after(details.text,
			    domain->unified ? "\nactive_file " : "total_active_file ");
}

/*
 * Returns whether tasks stalled for over 5% of the time since the last sample. A sample is taken at
 * most once in STALL_WINDOW, and the result is false in between.
 */
static bool is_stalling(struct domain *domain)
{
	nanoseconds elapsed = monotonic_now() - domain->stalls_read_at;
	int64_t before = domain->stalled_us;
	bool first = !domain->stalls_read_at;
	struct file_text file;

	if (elapsed < STALL_WINDOW)
		return false;
	domain->stalls_read_at += elapsed;
	domain->stalled_us = number_after(read_anew(domain->stalls, &file), "total=");
	return !first && (domain->stalled_us - before) * MICROSECOND > elapsed / 20;
}

struct headroom pressure_read(struct pressure *pressure)
{
	struct headroom least = { .spare = INT64_MAX };

	if (monotonic_now() - pressure->surveyed_at > SURVEY_INTERVAL)
		survey(pressure);
	for (struct domain *domain = pressure->domains;
	     domain < pressure->domains + pressure->count; domain++) {
		/* 5% of the limit, up to 8 GiB; but at least an eighth of it, up to 256 MiB. */
		int64_t reserve = MAX(MIN(domain->limit / 20, 8 * (int64_t)GIB),
				      MIN(domain->limit / 8, 256 * (int64_t)MIB));
		int64_t spare = available_in(domain) - reserve;

		/*
		 * Ignore stalls while half the memory is spare. They then come from some cgroup at
		 * its own limit, which a smaller cache would not help.
		 */
		least.stalling |= spare < domain->limit / 2 && is_stalling(domain);
		if (spare < least.spare) {
			least.spare = spare;
			least.reserve = reserve;
		}
	}
	return least;
}
