/* Notifies systemd of a service's state. Outside systemd, this does nothing. */
#pragma once

/* Sends READY=1, as sd_notify(3) does, for a unit of Type=notify. */
void service_ready(void);
