/* `doctor`: runs the checks of the host and of each mount, and prints their findings. */
#include "vmcachectl/doctor.h"

#include <stdarg.h>

#include "common/base/text.h"
#include "common/proto/frame.h"

void report(struct checkup *checkup, const char *check, enum verdict verdict, const char *remedy,
	    const char *format, ...)
{
	static const char *const verdicts[] = { "ok", "note", "warning", "failure" };
	AUTO_FREE char *detail = NULL, *printable = NULL;
	va_list arguments;

	va_start(arguments, format);
	detail = must_vformat(format, arguments);
	va_end(arguments);
	checkup->failed |= verdict == VERDICT_FAILURE;
	json_array_append_new(checkup->findings,
			      json_pack("{sssssoss?}", "check", check, "verdict", verdicts[verdict],
					"detail", json_text(detail), "remedy", remedy));
	if (checkup->quiet)
		return;
	printable = text_printable(detail);
	print_heading(verdicts[verdict]);
	printf("%-7s %s\n", check, printable);
	if (remedy)
		printf("%16s-> %s\n", "", remedy);
	/* If a check hangs on stalled storage, the last line says how far it came. */
	fflush(stdout);
}

static void examine_mount(struct checkup *checkup, const struct mount_entry *mount)
{
	struct error_text error_text;
	AUTO_JSON json_t *status = ask_briefly(mount, "status", &error_text);
	AUTO_JSON json_t *settings = status ? ask_briefly(mount, "get", &error_text) : NULL;

	if (!settings) {
		report(checkup, "mount", VERDICT_FAILURE,
		       "see its log; if its processes are gone, unmount it and mount it again",
		       "%s", error_text.text);
		return;
	}
	check_mount(checkup, mount, status, settings);
	if (peerd_socket_of(mount, settings))
		check_peers(checkup, peerd_socket_of(mount, settings), status);
}

int run_doctor(const struct invocation *invocation)
{
	AUTO_JSON json_t *findings = json_array();
	struct checkup checkup = { .findings = findings,
				   .quiet = invocation->options[OPTION_JSON] };

	if (invocation->named_mount &&
	    !choose_mount(invocation->mounts, invocation->named_mount, NULL))
		return EXIT_FAILURE;
	check_host(&checkup);
	for (int i = 0; i < invocation->argc; i++) {
		check_images(&checkup, invocation->argv[i], invocation->argv[i]);
		check_overlays(&checkup, invocation->argv[i], invocation->argv[i]);
	}
	FOR_EACH_MOUNT(mount, invocation)
		examine_mount(&checkup, mount);
	if (!next_mount(invocation, NULL)) {
		report(&checkup, "mount", VERDICT_NOTE,
		       invocation->mounts
			       ? "run this as root"
			       : "mount with vmcachefs IMAGEDIR MOUNTPOINT, and run this again",
		       "%s",
		       invocation->mounts ? "the mounts are other users'" : "nothing is mounted");
		check_peers(&checkup, PEERD_SOCKET, NULL);
	}
	if (checkup.quiet) {
		AUTO_JSON json_t *result = json_pack("{sO}", "findings", findings);

		print_json(result);
	}
	return checkup.failed ? EXIT_FAILURE : EXIT_SUCCESS;
}
