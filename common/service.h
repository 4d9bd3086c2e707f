/* What systemd expects of a service. Without it, these do nothing and are false. */
#pragma once

#include <stdbool.h>

/* The message of sd_notify(3), for a unit of Type=notify. */
void service_ready(void);

/* Whether standard error goes to the journal, which names the program and takes a priority. */
bool service_logs_to_journal(void);
