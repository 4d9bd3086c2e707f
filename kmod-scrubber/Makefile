# SPDX-License-Identifier: MIT OR GPL-2.0-only
# Builds vmcache_scrubber.ko here, for the running kernel or for the headers in KERNEL_HEADERS.

KERNEL_HEADERS ?= /lib/modules/$(shell uname -r)/build

.PHONY: modules modules_install clean
.DEFAULT_GOAL := modules

modules modules_install clean:
	$(MAKE) -C $(KERNEL_HEADERS) M=$(CURDIR) $@
