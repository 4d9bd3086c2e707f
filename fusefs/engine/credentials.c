/* Switches a thread's filesystem IDs without losing its capabilities. See credentials.h. */
#include "engine/credentials.h"

#include <linux/capability.h>
#include <linux/securebits.h>
#include <sys/fsuid.h>
#include <sys/prctl.h>
#include <sys/syscall.h>

static bool is_root, keeps_capabilities;
static gid_t own_group;

void credentials_setup(void)
{
	is_root = !geteuid();
	own_group = getegid();
	if (is_root)
		prctl(PR_SET_SECUREBITS, prctl(PR_GET_SECUREBITS) | SECBIT_NO_SETUID_FIXUP);
	keeps_capabilities = prctl(PR_GET_SECUREBITS) & SECBIT_NO_SETUID_FIXUP;
}

struct credentials credentials_of(uid_t uid, gid_t gid)
{
	return is_root ? (struct credentials){ uid, gid } : (struct credentials){ 0 };
}

/* Setting the secure bit takes CAP_SETPCAP. Without it, setfsuid() suspends some capabilities. */
static void restore_capabilities(void)
{
	struct __user_cap_header_struct header = { .version = _LINUX_CAPABILITY_VERSION_3 };
	struct __user_cap_data_struct sets[2] = { 0 };

	if (syscall(SYS_capget, &header, sets) < 0)
		return;
	for (size_t half = 0; half < ARRAY_SIZE(sets); half++)
		sets[half].effective = sets[half].permitted;
	syscall(SYS_capset, &header, sets);
}

struct credentials credentials_enter(struct credentials credentials)
{
	int saved = errno;

	if (credentials.uid || credentials.gid) {
		setfsgid(credentials.gid);
		setfsuid(credentials.uid);
	}
	if (credentials.uid && !keeps_capabilities)
		restore_capabilities();
	errno = saved;
	return credentials;
}

void credentials_leave(const struct credentials *entered)
{
	if (entered->uid || entered->gid) {
		setfsuid(0);
		setfsgid(own_group);
	}
}
