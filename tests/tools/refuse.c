/*
 * Runs a command for which io_uring is refused, as a container's seccomp profile does, and perhaps
 * Linux AIO too. Its children inherit the refusal. Needs CAP_SYS_ADMIN.
 *
 *   refuse io_uring|io_uring,aio COMMAND...
 */
#include <err.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <string.h>
#include <sys/syscall.h>

#include "common/base/util.h"

/* The filter is not for security, so it does not check for another architecture's call numbers. */
static void refuse(unsigned int system_call)
{
	struct sock_filter steps[] = {
		BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
		BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, system_call, 0, 1),
		BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | EPERM),
		BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
	};
	struct sock_fprog program = { ARRAY_SIZE(steps), steps };

	if (syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, 0, &program))
		err(1, "seccomp");
}

int main(int argc, char **argv)
{
	bool aio_too = argc > 2 && !strcmp(argv[1], "io_uring,aio");

	if (argc < 3 || (!aio_too && strcmp(argv[1], "io_uring") != 0))
		errx(2, "usage: refuse io_uring|io_uring,aio COMMAND...");
	/* The other calls of each interface are of no use without what these two return. */
	refuse(SYS_io_uring_setup);
	if (aio_too)
		refuse(SYS_io_setup);
	execvp(argv[2], argv + 2);
	err(127, "%s", argv[2]);
}
