/* What systemd expects of a service. Without it, this does nothing. */
#pragma once

/* The message of sd_notify(3), for a unit of Type=notify. */
void service_ready(void);
