/* The readiness message of sd_notify(3), without a dependency on libsystemd. */
#include "common/sys/service.h"

#include <string.h>

#include "common/base/log.h"
#include "common/sys/message.h"

void service_ready(void)
{
	static const char text[] = "READY=1";
	const char *path = getenv("NOTIFY_SOCKET");
	AUTO_CLOSE int fd = path ? socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0) : -1;
	struct sockaddr_un address;

	if (!path || unix_address(path, &address))
		return;
	if (*path == '@')
		address.sun_path[0] = '\0';
	if (sendto(fd, text, strlen(text), MSG_NOSIGNAL, (struct sockaddr *)&address,
		   offsetof(struct sockaddr_un, sun_path) + strlen(path)) < 0)
		log_warning("cannot tell systemd at %s: %s", path, strerror(errno));
}
