/* The checks that `doctor` makes of a running mount. */
#include <inttypes.h>
#include <string.h>
#include <sys/statvfs.h>

#include "common/base/text.h"
#include "vmcachectl/doctor.h"

/* An index takes 10 MiB for each GiB at the most, and needs room to commit. */
#define INDEX_SHARE 100
#define INDEX_ROOM (64 * MIB)

const char *degraded(const json_t *status, const char *state)
{
	const json_t *row;
	size_t i;

	json_array_foreach(json_at(status, "degraded"), i, row)
		if (!strcmp(json_string_at(row, "state"), state))
			return json_string_at(row, "detail");
	return NULL;
}

static void check_worker(struct checkup *checkup, const char *mount_point, const json_t *status)
{
	AUTO_FREE char *program = must_format("/proc/%d/exe", (int)json_number_at(status, "pid"));
	struct stat file;

	if (degraded(status, "pass_through"))
		report(checkup, "mount", VERDICT_FAILURE,
		       "see its log for the cause, then run vmcachectl upgrade",
		       "%s caches nothing, since its workers kept crashing", mount_point);
	else if (degraded(status, "hidden"))
		report(checkup, "mount", VERDICT_FAILURE,
		       "unmount it and mount it again; have the storage mounted first at boot",
		       "%s refuses names, since storage was mounted on its image directory after "
		       "it had started",
		       mount_point);
	else if (degraded(status, "unsupervised"))
		report(checkup, "mount", VERDICT_FAILURE,
		       "move or stop its guests, and mount it again",
		       "%s has lost its supervisor, so a crash would end it", mount_point);
	else if (!stat(program, &file) && !file.st_nlink)
		report(checkup, "mount", VERDICT_WARNING, "run vmcachectl upgrade",
		       "%s runs a program that has been replaced", mount_point);
	else
		report(checkup, "mount", VERDICT_OK, NULL, "%s is served, with a cache of %s",
		       mount_point, SIZE_AT(status, "cache.size"));
	if (degraded(status, "memory"))
		report(checkup, "memory", VERDICT_WARNING,
		       "lower cache_size, or free memory on this host",
		       "memory is short, so the cache is held to %s",
		       SIZE_AT(status, "cache.limit"));
	if (json_number_at(status, "index.broken_promises"))
		report(checkup, "images", VERDICT_WARNING,
		       "the log names them; take immutable out of their rule",
		       "images that are set to be immutable have been changed behind the mount");
	if (json_number_at(status, "storage_errors"))
		report(checkup, "images", VERDICT_WARNING,
		       "see the kernel's log, and the storage's free space",
		       "the storage has failed %" PRIu64 " requests",
		       json_number_at(status, "storage_errors"));
}

static void check_features(struct checkup *checkup, const char *mount_point, const json_t *status)
{
	char *names = NULL;
	const json_t *name;
	size_t i;

	json_array_foreach(json_at(status, "needs_remount"), i, name) {
		AUTO_FREE char *before = names;

		names = must_format("%s%s%s", i ? before : "", i ? ", " : "",
				    json_string_value(name));
	}
	if (names)
		report(checkup, "mount", VERDICT_NOTE,
		       "a remount brings them; do that when its guests are stopped or moved",
		       "%s was mounted by an earlier release, and may lack these features: %s",
		       mount_point, names);
	free(names);
}

static void check_engine(struct checkup *checkup, const char *engine)
{
	if (!strcmp(engine, "io_uring"))
		report(checkup, "engine", VERDICT_OK, NULL,
		       "requests wait in io_uring and Linux AIO");
	else if (!strcmp(engine, "aio"))
		report(checkup, "engine", VERDICT_NOTE,
		       "allow it, by kernel.io_uring_disabled or the seccomp filter, and run "
		       "vmcachectl upgrade",
		       "io_uring is refused, so requests wait in the aio engine, which costs a "
		       "little more");
	else if (!strcmp(engine, "threads"))
		report(checkup, "engine", VERDICT_WARNING,
		       "raise fs.aio-max-nr or allow io_setup, and run vmcachectl upgrade",
		       "Linux AIO is refused, so a few threads for each image do its I/O");
}

static void check_state(struct checkup *checkup, const char *directory, const json_t *status)
{
	uint64_t needed = INDEX_ROOM;
	struct statvfs filesystem;
	const json_t *image;
	size_t i;

	json_array_foreach(json_at(status, "images"), i, image) {
		uint64_t size = json_number_at(image, "size");

		needed += (size - MIN(size, json_number_at(image, "indexed_bytes"))) / INDEX_SHARE;
	}
	if (degraded(status, "index"))
		report(checkup, "state", VERDICT_FAILURE,
		       "make room there or repair its disk, then run vmcachectl upgrade", "%s: %s",
		       directory, degraded(status, "index"));
	else if (statvfs(directory, &filesystem) < 0)
		report(checkup, "state", VERDICT_FAILURE, "mount again, which makes it anew",
		       "%s: %s", directory, strerror(errno));
	else if (filesystem.f_bavail * filesystem.f_frsize < needed)
		report(checkup, "state", VERDICT_WARNING,
		       "make room there, or mount with another state_dir",
		       "%s has %s free, and the index may need %s more", directory,
		       size_rounded(filesystem.f_bavail * filesystem.f_frsize).text,
		       size_rounded(needed).text);
	else
		report(checkup, "state", VERDICT_OK, NULL, "%s has an index of %s, and %s free",
		       directory, SIZE_AT(status, "index.file_bytes"),
		       size_rounded(filesystem.f_bavail * filesystem.f_frsize).text);
}

static void check_tier(struct checkup *checkup, const char *directory, const json_t *status)
{
	if (degraded(status, "disk"))
		report(checkup, "disk", VERDICT_WARNING,
		       "mend what the log names; vmcachectl upgrade then opens the tier anew",
		       "%s: %s", directory, degraded(status, "disk"));
	else if (json_number_at(status, "disk.size"))
		report(checkup, "disk", VERDICT_OK, NULL,
		       "%s has a disk tier of %s, with %s in use", directory,
		       SIZE_AT(status, "disk.size"), SIZE_AT(status, "disk.bytes"));
}

/* Reports a guest that the cache cannot be exclusive with. Returns true if the guest is fine. */
static bool check_guest(struct checkup *checkup, const json_t *guest)
{
	const char *state = json_string_at(guest, "state"), *cause = json_string_at(guest, "cause");
	/* These states can be fixed by a setting on the host, so they get a warning. */
	bool fixable = !strcmp(state, "unreadable") || !strcmp(state, "outrunning") ||
		       !strcmp(state, "oversized");

	if (!strcmp(state, "holding") || !strcmp(state, "new"))
		return true;
	/* A worker of the first release gives the state alone. */
	report(checkup, "guests", fixable ? VERDICT_WARNING : VERDICT_NOTE,
	       *cause ? json_string_at(guest, "remedy") : "run vmcachectl upgrade to learn more",
	       "the cache is not exclusive with %s: %s", json_string_at(guest, "name"),
	       *cause ? cause : state);
	return false;
}

static void check_address_reports(struct checkup *checkup, const json_t *status)
{
	const char *state = json_string_at(status, "address_reports.state");
	uint64_t dropped = json_number_at(status, "address_reports.dropped");

	if (!strcmp(state, "old_module"))
		report(checkup, "addresses", VERDICT_WARNING,
		       "load the module that came with this version",
		       "the module is too old to report where guests read, so their RAM is "
		       "searched");
	else if (!strcmp(state, "no_probe"))
		report(checkup, "addresses", VERDICT_WARNING,
		       "boot a kernel with CONFIG_KPROBES, or raise scan_cpu",
		       "the module cannot probe this kernel's FUSE, so guests' RAM is searched");
	else if (dropped)
		report(checkup, "addresses", VERDICT_WARNING,
		       "raise the module's ring_size, then run vmcachectl upgrade",
		       "the module's ring was full for %" PRIu64
		       " transfers, so guests' RAM was searched for those",
		       dropped);
	else if (!strcmp(state, "on"))
		report(checkup, "addresses", VERDICT_OK, NULL,
		       "the module reports where guests read and write");
}

static void check_guests(struct checkup *checkup, const struct mount_entry *mount,
			 const json_t *status, const char *scan)
{
	const json_t *guests = json_at(status, "guests"), *guest;
	size_t i, scanned = 0;

	json_array_foreach(guests, i, guest)
		scanned += check_guest(checkup, guest);
	check_address_reports(checkup, status);
	if (!strcmp(scan, "off"))
		report(checkup, "guests", VERDICT_NOTE, "set guest_scan=auto",
		       "scans are off, so blocks are cached that guests hold too");
	else if (scanned)
		report(checkup, "guests", VERDICT_OK, NULL, "%zu of %zu can be scanned", scanned,
		       json_array_size(guests));
	else if (!json_array_size(guests) && mount->owner)
		report(checkup, "guests", VERDICT_NOTE, "mount as root",
		       "a user's mount may not be allowed to read guests' RAM");
	else if (!json_array_size(guests))
		report(checkup, "guests", VERDICT_NOTE, "start one, and run this again",
		       "none has read from the mount yet");
}

/*
 * Returns a path from a reply, which the caller frees. Bytes that are not UTF-8 arrive as \xNN, and
 * are decoded unless the path exists as it is written.
 */
static char *path_at(const json_t *object, const char *key)
{
	const char *text = json_string_at(object, key);
	char *path = must_format("%s", text), *end = path;

	if (!access(text, F_OK))
		return path;
	while (*text) {
		if (!strncmp(text, "\\x", 2) && strspn(text + 2, "0123456789abcdef") >= 2 &&
		    text[2] >= '8') {
			*end++ = (char)strtoul((char[]){ text[2], text[3], 0 }, NULL, 16);
			text += 4;
		} else {
			*end++ = *text++;
		}
	}
	*end = '\0';
	return path;
}

void check_mount(struct checkup *checkup, const struct mount_entry *mount, const json_t *status,
		 const json_t *settings)
{
	AUTO_FREE char *image_dir = path_at(status, "image_dir"),
		       *state_dir = path_at(settings, "state_dir");

	check_worker(checkup, mount->mount_point, status);
	check_engine(checkup, json_string_at(status, "engine"));
	check_features(checkup, mount->mount_point, status);
	check_directory(checkup, mount, image_dir, (int)json_number_at(status, "pid"));
	check_state(checkup, state_dir, status);
	check_tier(checkup, json_string_at(settings, "disk_cache"), status);
	check_guests(checkup, mount, status, json_string_at(settings, "guest_scan"));
	check_aio_modes(checkup, mount, status);
}
