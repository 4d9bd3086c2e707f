/* Parses the files of /proc/PID, to name a process and to find its guest RAM. */
#include "guest/process.h"

#include <fcntl.h>
#include <stdio.h>

#include "common/block/digest.h"

#define LARGE_MAPPING (16 * MIB)

/* Marking a mapping as mergeable does not show in `maps`, so `smaps` is also reread by time. */
#define RECHECK_INTERVAL (30 * SECOND)

static void close_stream(FILE **stream)
{
	if (*stream)
		fclose(*stream);
}

static FILE *open_stream(int directory, const char *path)
{
	AUTO_CLOSE int fd = openat(directory, path, O_RDONLY | O_CLOEXEC);
	FILE *stream = fd < 0 ? NULL : fdopen(fd, "r");

	if (stream)
		take_fd(&fd);
	return stream;
}

pid_t process_of_thread(pid_t thread)
{
	AUTO_FREE char *path = must_format("/proc/%d/status", thread);
	CLEANUP(close_stream) FILE *status = open_stream(AT_FDCWD, path);
	char line[256];

	while (status && fgets(line, sizeof(line), status))
		if (!strncmp(line, "Tgid:", strlen("Tgid:")))
			return (pid_t)strtol(line + strlen("Tgid:"), NULL, 10);
	return 0;
}

/* Cuts the first item off a QEMU option list, in which two commas stand for a literal one. */
static char *next_item(char **list)
{
	char *item = *list, *from = item, *to = item;

	for (; *from && (*from != ',' || *++from == ','); from++)
		*to++ = *from;
	*list = from;
	*to = '\0';
	return item;
}

static char *name_in(char *list)
{
	for (bool first = true; *list; first = false) {
		char *item = next_item(&list);

		if (!strncmp(item, "guest=", strlen("guest=")))
			return item + strlen("guest=");
		if (first && !strchr(item, '='))
			return item;
	}
	return NULL;
}

char *process_name(int process)
{
	CLEANUP(close_stream) FILE *arguments = open_stream(process, "cmdline");
	CLEANUP(close_stream) FILE *program = open_stream(process, "comm");
	AUTO_FREE char *argument = NULL;
	const char *name;
	size_t size = 0;
	ssize_t length;

	for (bool follows = false; arguments && getdelim(&argument, &size, '\0', arguments) > 0;) {
		if (follows && (name = name_in(argument)))
			return must_format("%.255s", name);
		follows = !strcmp(argument, "-name") || !strcmp(argument, "--name");
	}
	length = program ? getdelim(&argument, &size, '\0', program) : 0;
	return must_format("%.*s", (int)MAX(length - 1, 0), length > 0 ? argument : "");
}

struct mapping {
	struct region region;
	bool writable, large;
};

static bool is_memory(const char *path)
{
	static const char *const starts[] = { "\n",	   "[heap]",	"[anon",	 "/memfd:",
					      "/dev/shm/", "/dev/zero", "/anon_hugepage" };

	for (size_t i = 0; i < ARRAY_SIZE(starts); i++)
		if (!strncmp(path, starts[i], strlen(starts[i])))
			return true;
	return false;
}

/* Returns the path in a mapping's first line, or NULL for any other line. */
static const char *parse_mapping(const char *line, struct mapping *mapping)
{
	char *rest;
	uint64_t start = strtoull(line, &rest, 16);

	if (*rest != '-')
		return NULL;
	mapping->region = (struct region){ start, strtoull(rest + 1, &rest, 16) };
	mapping->writable = !strncmp(rest, " rw-", strlen(" rw-"));
	mapping->large = mapping->writable && mapping->region.end - start >= LARGE_MAPPING;
	/* Skip the permissions, offset, device and inode. */
	for (int field = 0; field < 4; field++) {
		rest += strspn(rest, " ");
		rest += strcspn(rest, " \n");
	}
	return rest + strspn(rest, " ");
}

static void add_region(struct ram *ram, struct region region)
{
	if (ram->count % 16 == 0)
		ram->regions = must_realloc(ram->regions, (ram->count + 16) * sizeof(region));
	ram->regions[ram->count++] = region;
	ram->bytes += region.end - region.start;
}

uint64_t ram_index_of(const struct ram *ram, uint64_t address)
{
	uint64_t before = 0;

	for (const struct region *at = ram->regions; at < ram->regions + ram->count; at++) {
		if (address >= at->start && address < at->end)
			return (before + address - at->start) / BLOCK_BYTES;
		before += at->end - at->start;
	}
	return NOT_IN_RAM;
}

uint64_t ram_address_at(const struct ram *ram, uint64_t index)
{
	const struct region *at = ram->regions;
	uint64_t offset = index * BLOCK_BYTES;

	for (; offset >= at->end - at->start; at++)
		offset -= at->end - at->start;
	return at->start + offset;
}

void ram_copy(struct ram *to, const struct ram *from)
{
	free(to->regions);
	*to = *from;
	to->regions = NULL;
	to->count = to->bytes = 0;
	for (size_t i = 0; i < from->count; i++)
		add_region(to, from->regions[i]);
}

static int hash_layout(int process, uint64_t large_bytes, struct ram *ram)
{
	CLEANUP(close_stream) FILE *maps = open_stream(process, "maps");
	AUTO_FREE char *line = NULL;
	struct mapping mapping;
	size_t size = 0;

	if (!maps)
		return -errno;
	while (getline(&line, &size, maps) > 0) {
		if (!parse_mapping(line, &mapping) || !mapping.writable)
			continue;
		ram->layout =
			key_hash(mapping.region.start, key_hash(mapping.region.end, ram->layout));
		if (mapping.region.end - mapping.region.start >= large_bytes)
			ram->large_layout =
				key_hash(mapping.region.start,
					 key_hash(mapping.region.end, ram->large_layout));
	}
	return 0;
}

static int choose_regions(int process, struct ram *chosen)
{
	CLEANUP(close_stream) FILE *smaps = open_stream(process, "smaps");
	struct ram large = *chosen;
	struct mapping mapping = { 0 };
	AUTO_FREE char *line = NULL;
	bool memory = false;
	size_t size = 0;

	if (!smaps)
		return -errno;
	while (getline(&line, &size, smaps) > 0) {
		const char *path = parse_mapping(line, &mapping);
		bool huge, candidate;

		if (path)
			memory = is_memory(path);
		if (strncmp(line, "VmFlags:", strlen("VmFlags:")) != 0)
			continue;
		huge = strstr(line, " ht");
		candidate = mapping.large && (memory || huge);
		/*
		 * QEMU marks its ROMs as mergeable even if its RAM is shared or huge and so cannot
		 * be merged. Such RAM has to be chosen as well.
		 */
		if ((mapping.writable && strstr(line, " mg")) ||
		    (candidate && (huge || strstr(line, " sh"))))
			add_region(chosen, mapping.region);
		if (candidate)
			add_region(&large, mapping.region);
	}
	if (chosen->count)
		free(large.regions);
	else
		*chosen = large;
	return 0;
}

/*
 * Only `smaps` has the mappings' flags, but reading it walks every page table. So it is read only
 * when the cheap `maps` shows a change, or after a long time. Unless a large mapping has changed,
 * the wait is also a multiple of what the last reading cost.
 */
int process_find_ram(int process, struct ram *ram)
{
	struct ram now = { .found_at = monotonic_now() };
	nanoseconds age = now.found_at - ram->found_at, started;
	/* To a small guest, a mapping of an eighth of its RAM is large too. */
	int error = hash_layout(process, MIN(ram->bytes / 8 ?: LARGE_MAPPING, LARGE_MAPPING), &now);

	if (error || (now.large_layout == ram->large_layout &&
		      age < MAX(RECHECK_INTERVAL, 4000 * ram->cost) &&
		      (now.layout == ram->layout || age < 200 * ram->cost)))
		return error;
	started = clock_now(CLOCK_THREAD_CPUTIME_ID);
	error = choose_regions(process, &now);
	if (error)
		return error;
	now.cost = clock_now(CLOCK_THREAD_CPUTIME_ID) - started;
	free(ram->regions);
	*ram = now;
	return 0;
}

char *process_program(pid_t pid)
{
	AUTO_FREE char *path = must_format("/proc/%d/comm", pid);
	AUTO_CLOSE int fd = open(path, O_RDONLY | O_CLOEXEC);
	char name[64];
	ssize_t length = fd < 0 ? 0 : read(fd, name, sizeof(name));

	return must_format("%.*s", (int)MAX(length - 1, 0), name);
}
