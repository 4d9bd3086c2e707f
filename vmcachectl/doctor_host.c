/* The checks of `doctor` that need no mount: FUSE, KSM, the module and the images' storage. */
#include <fcntl.h>
#include <inttypes.h>

#include "common/base/text.h"
#include "common/block/digest.h"
#include "guest/scanner.h"
#include "kmod-scrubber/vmcache_scrubber.h"
#include "vmcachectl/doctor.h"

#define KSM "/sys/kernel/mm/ksm/"

/* Returns the number in a file, or -1 if the file cannot be read. */
static int64_t number_in(const char *path)
{
	AUTO_CLOSE int fd = open(path, O_RDONLY | O_CLOEXEC);
	char text[32] = "";

	return fd >= 0 && read(fd, text, sizeof(text) - 1) > 0 ? strtoll(text, NULL, 10) : -1;
}

static void check_fuse(struct checkup *checkup)
{
	AUTO_CLOSE int device = checked(open("/dev/fuse", O_RDWR | O_CLOEXEC));

	if (device < 0)
		report(checkup, "fuse", VERDICT_FAILURE,
		       device == -EACCES ? "run as root, or give the device mode 666"
					 : "modprobe fuse; a container must be given the device",
		       "/dev/fuse: %s", strerror(-device));
	else if (geteuid() && access("/usr/bin/fusermount3", X_OK) &&
		 access("/bin/fusermount3", X_OK) && access("/usr/local/bin/fusermount3", X_OK))
		report(checkup, "fuse", VERDICT_FAILURE, "install fuse3, or mount as root",
		       "there is no fusermount3");
	else
		report(checkup, "fuse", VERDICT_OK, NULL, "/dev/fuse can be opened");
}

static void check_ksm(struct checkup *checkup)
{
	int64_t run = number_in(KSM "run");

	if (run == 1)
		report(checkup, "ksm", VERDICT_OK, NULL, "it runs, and saves %s",
		       size_rounded(MAX(number_in(KSM "pages_sharing"), 0) * sysconf(_SC_PAGESIZE))
			       .text);
	else
		report(checkup, "ksm", VERDICT_NOTE,
		       run < 0 ? "use a kernel with CONFIG_KSM"
			       : "if guests may share memory: echo 1 >" KSM "run",
		       "it is off, so guests each keep their own copy of a block");
}

static void check_module(struct checkup *checkup)
{
	AUTO_CLOSE int process = open("/proc/self", O_PATH | O_DIRECTORY | O_CLOEXEC);
	struct scanner *scanner = NULL;
	int error = scanner_open(SCANNER_MODULE, getpid(), process, &scanner);

	scanner_close(scanner);
	if (!error)
		report(checkup, "module", VERDICT_OK, NULL, "vmcache_scrubber is loaded");
	else if (access(VMCACHE_SCRUBBER_DEVICE, F_OK))
		report(checkup, "module", VERDICT_NOTE,
		       "install vmcachefs-dkms, and modprobe vmcache_scrubber",
		       "it is not loaded, so guests' RAM is searched for their blocks");
	else if (error == -ENODEV)
		report(checkup, "module", VERDICT_WARNING,
		       "load the module that came with this version",
		       "vmcache_scrubber is of another version");
	else
		report(checkup, "module", VERDICT_NOTE, "only root's mounts can use it", "%s: %s",
		       VMCACHE_SCRUBBER_DEVICE, strerror(-error));
}

void check_host(struct checkup *checkup)
{
	check_fuse(checkup);
	check_ksm(checkup);
	check_module(checkup);
}

struct probe {
	char *path;
	int error;
};

/* Finds out whether O_DIRECT works in the same way as the mount does, by trying a read. */
static int probe_file(const char *path, const struct stat *status, void *context)
{
	_Alignas(BLOCK_BYTES) uint8_t block[BLOCK_BYTES];
	struct probe *probe = context;
	AUTO_CLOSE int fd = -1;

	if (!S_ISREG(status->st_mode))
		return EXIT_SUCCESS;
	fd = open_untouched(path, O_DIRECT);
	probe->error = fd < 0 ? fd : MIN(checked((int)pread(fd, block, sizeof(block), 0)), 0);
	probe->path = must_format("%s", path);
	return ENOUGH_FILES;
}

void check_images(struct checkup *checkup, char *path, const char *shown_path)
{
	struct probe probe = { .error = checked(access(path, R_OK)) };

	if (!probe.error)
		each_file(path, probe_file, &probe);
	if (probe.error == -EINVAL)
		report(checkup, "images", VERDICT_WARNING,
		       "move them to a filesystem that has it, such as ext4, XFS or NFS",
		       "%s refuses O_DIRECT, so I/O takes a slower way", shown_path);
	else if (probe.error)
		report(checkup, "images", VERDICT_FAILURE,
		       probe.error == -EACCES
			       ? "let the mount's user read it; on NFS, export with no_root_squash"
			       : "check the path, and that its storage is mounted and well",
		       "%s%s: %s", shown_path, probe.path ? probe.path + strlen(path) : "",
		       strerror(-probe.error));
	else if (!probe.path)
		report(checkup, "images", VERDICT_NOTE, "check that its storage is mounted",
		       "%s has no file to try O_DIRECT on", shown_path);
	else
		report(checkup, "images", VERDICT_OK, NULL, "%s takes O_DIRECT", shown_path);
	free(probe.path);
}
