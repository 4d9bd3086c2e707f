/* The checks of `doctor`, and how they report their findings. No check changes anything. */
#pragma once

#include "vmcachectl/ctl.h"

enum verdict {
	VERDICT_OK,
	VERDICT_NOTE,	 /* something optional is not in use */
	VERDICT_WARNING, /* it works, but saves less than it could, or will stop */
	VERDICT_FAILURE,
};

struct checkup {
	json_t *findings;
	bool quiet, failed;
};

/* Records a finding, and prints it unless `quiet`. Every verdict but VERDICT_OK has a remedy. */
void report(struct checkup *checkup, const char *check, enum verdict verdict, const char *remedy,
	    const char *format, ...) PRINTF_LIKE(5, 6);

/* Returns the detail of this entry in the status's `degraded` list, or NULL if it has none. */
const char *degraded(const json_t *status, const char *state);

void check_host(struct checkup *checkup);

/* Both look at `path`, and call it `shown_path` in their findings. */
void check_images(struct checkup *checkup, char *path, const char *shown_path);
void check_overlays(struct checkup *checkup, char *path, const char *shown_path);

/* Checks the mount's image directory, also with the two above. `worker` is a process ID. */
void check_directory(struct checkup *checkup, const struct mount_entry *mount, char *image_dir,
		     int worker);

/* `status` and `settings` are the mount's replies. */
void check_mount(struct checkup *checkup, const struct mount_entry *mount, const json_t *status,
		 const json_t *settings);
void check_aio_modes(struct checkup *checkup, const struct mount_entry *mount,
		     const json_t *status);

/* `status` is that of a mount that uses this socket, or NULL. */
void check_peers(struct checkup *checkup, const char *socket, const json_t *status);
