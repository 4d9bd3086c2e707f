/*
 * The entry point of vmcachefs. The process that the user starts becomes the supervisor, which runs
 * this same program again, with WORKER_ARGUMENT, to get a worker.
 */
#include "common/sys/daemon.h"
#include "fs/notifier.h"
#include "handover/link.h"
#include "supervisor/supervisor.h"
#include "worker/worker.h"

int main(int argc, char **argv)
{
	static struct arguments arguments;
	struct error_text error_text;
	int error, ready = -1;

	if (argc > 1 && !strcmp(argv[1], WORKER_ARGUMENT))
		return worker_main();
	if (argc == 2 && !strcmp(argv[1], NOTIFIER_ARGUMENT))
		return notifier_main();
	error = arguments_parse(argc, argv, &arguments, &error_text);
	if (!error && arguments.only_check) {
		puts("the settings are valid");
		error = 1;
	}
	if (!error && !arguments.foreground)
		error = daemon_fork(&ready, &error_text);
	if (!error) {
		log_set_level(arguments.config.log_level);
		daemon_prepare();
		error = supervise(&arguments, ready, &error_text);
	}
	if (error < 0)
		log_error("%s", error_text.text);
	free(arguments.fuse_options);
	return error < 0 ? EXIT_FAILURE : EXIT_SUCCESS;
}
