# make            the programs, in build/
# make tools      the helper programs that the system tests need
# make help       this list
# make run        a demonstration; with IMAGES=dir MOUNT=dir, mount your own images
# make check      the unit tests; needs no root, and installs nothing
# make test       every test, also under the sanitizers; ONLY=WORD runs those with it in their names
# make test-vm    only the tests under QEMU, among them the kernel module's
# make coverage   the line coverage of the unit and system tests, by folder
# make soak       everything together for 20 minutes, under the sanitizers; MINUTES= and SEED= vary it
# make bench      speed against the alternatives; ONLY=, ROUNDS= and more are in docs/performance.md
# make lint       formatter and linters
# make module     kmod-scrubber/vmcache_scrubber.ko, for the running kernel
# make install    into PREFIX (/usr/local) under DESTDIR; make uninstall takes it away
# make deb        the Debian packages, in build/
# make compile_commands.json    for clangd and other tools
#
# SANITIZE=asan or tsan builds into build/asan or build/tsan. WERROR=1 makes warnings errors.

BUILD := build$(if $(SANITIZE),/$(SANITIZE))
JOBS := $(shell nproc)
LIBRARIES := fuse3 libssl libcrypto libevent_core libevent_extra libxxhash lmdb liburing liblz4 inih jansson

CFLAGS ?= $(if $(SANITIZE),-O1 -g1,-O2 -g)
sanitize_asan := -fsanitize=address,undefined -fno-sanitize-recover=all -fno-omit-frame-pointer
sanitize_tsan := -fsanitize=thread
sanitize_coverage := --coverage -fprofile-update=atomic
# Linked in, gcc's runtimes start in little more than half the time.
runtime_asan := -static-libasan -static-libubsan
runtime_tsan := -static-libtsan

# Expanded late, because run and test install the libraries first, and only once.
LIBRARY_CFLAGS = $(eval LIBRARY_CFLAGS := $(shell pkg-config --cflags $(LIBRARIES)))$(LIBRARY_CFLAGS)
# Optional, only for x86-64, and without a pkg-config file.
IPSEC_MB = $(eval IPSEC_MB := $(shell $(CC) $(CPPFLAGS) -fsyntax-only -include intel-ipsec-mb.h \
	-x c /dev/null 2>/dev/null && echo -lIPSec_MB))$(IPSEC_MB)
PROJECT_CPPFLAGS = -I. -Ifusefs -D_GNU_SOURCE -D_FILE_OFFSET_BITS=64 -DFUSE_USE_VERSION=312 \
	$(if $(SANITIZE),-DDEBUG_ASSERTIONS) \
	$(if $(IPSEC_MB),-DHAVE_IPSEC_MB) $(patsubst -I%,-isystem %,$(LIBRARY_CFLAGS))
PROJECT_CFLAGS = -std=gnu11 -pthread -Wall -Wextra -Wshadow -Wmissing-prototypes -Wvla \
	$(if $(WERROR),-Werror) $(sanitize_$(SANITIZE))
PROJECT_LIBS = -Wl,--as-needed $(shell pkg-config --libs $(LIBRARIES)) $(IPSEC_MB) -lm
LINK = $(CC) $(PROJECT_CFLAGS) $(runtime_$(SANITIZE)) $(CFLAGS) $(LDFLAGS) -o $@ $^ $(PROJECT_LIBS)

objects = $(patsubst %.c,$(BUILD)/obj/%.o,$(wildcard $(1)))
COMMON := $(call objects,common/*/*.c)
CTL := $(call objects,vmcachectl/*.c)
ANALYSIS := $(call objects,vmcachectl/analysis/*.c)
PEERD_MAIN := $(call objects,peerd/main.c)
PEERD := $(filter-out $(PEERD_MAIN),$(call objects,peerd/*.c))
MAIN := $(call objects,fusefs/main.c)
DAEMON := $(call objects,fusefs/*/*.c)
UNIT_TESTS := $(patsubst tests/unit/%.c,$(BUILD)/unit/%,$(wildcard tests/unit/test_*.c))
TOOLS := $(patsubst tests/tools/%.c,$(BUILD)/tools/%,$(wildcard tests/tools/*.c))

.PHONY: all help unit-tests tools fuzzers module install uninstall deb run check test test-vm \
	coverage soak bench lint compile_commands.json print-cppflags clean
.SECONDARY:
.DELETE_ON_ERROR:

all: $(BUILD)/vmcachefs $(BUILD)/vmcachectl $(BUILD)/peerd
unit-tests: $(UNIT_TESTS)
tools: $(TOOLS)
fuzzers: build/fuzz/frame build/fuzz/toc

$(BUILD)/obj/%.o: %.c
	@mkdir -p $(@D)
	$(CC) $(PROJECT_CPPFLAGS) $(CPPFLAGS) $(PROJECT_CFLAGS) $(CFLAGS) -MMD -MP -c -o $@ $<

$(BUILD)/libcommon.a: $(COMMON)
$(BUILD)/libdaemon.a: $(DAEMON)
$(BUILD)/libpeerd.a: $(PEERD)
$(BUILD)/libanalysis.a: $(ANALYSIS)
$(BUILD)/%.a:
	$(RM) $@
	$(AR) rcs $@ $^

$(BUILD)/vmcachefs: $(MAIN) $(BUILD)/libdaemon.a $(BUILD)/libcommon.a
	$(LINK)

$(BUILD)/vmcachectl: $(CTL) $(BUILD)/libanalysis.a $(BUILD)/libdaemon.a $(BUILD)/libcommon.a
	$(LINK)

$(BUILD)/peerd: $(PEERD_MAIN) $(BUILD)/libpeerd.a $(BUILD)/libcommon.a
	$(LINK)

$(BUILD)/unit/%: $(BUILD)/obj/tests/unit/%.o $(BUILD)/libanalysis.a $(BUILD)/libdaemon.a \
		$(BUILD)/libpeerd.a $(BUILD)/libcommon.a
	@mkdir -p $(@D)
	$(LINK) $(WRAP:%=-Wl,--wrap=%) $(shell pkg-config --libs cmocka)

$(BUILD)/unit/test_collision: WRAP := XXH3_64bits_withSeed
$(BUILD)/unit/test_learning: WRAP := content_of

$(BUILD)/tools/%: $(BUILD)/obj/tests/tools/%.o
	@mkdir -p $(@D)
	$(LINK)

$(BUILD)/tools/curve_error: $(BUILD)/libdaemon.a $(BUILD)/libcommon.a

$(addprefix $(BUILD)/tools/,file_call network_fs relay_fs replay): $(BUILD)/libcommon.a

$(BUILD)/tools/scanner_%: $(BUILD)/obj/tests/tools/scanner_%.o $(BUILD)/libdaemon.a \
		$(BUILD)/libcommon.a
	@mkdir -p $(@D)
	$(LINK) $(shell pkg-config --libs cmocka)

$(BUILD)/tools/peer_%: $(BUILD)/obj/tests/tools/peer_%.o $(BUILD)/libpeerd.a $(BUILD)/libcommon.a
	@mkdir -p $(@D)
	$(LINK)

# A guest: it has no C library, and must not get the host's flags.
$(BUILD)/tools/churn: tests/tools/churn.c
	@mkdir -p $(@D)
	$(CC) -std=gnu11 -O2 -Wall -Wextra $(if $(WERROR),-Werror) -m32 -march=i486 -ffreestanding \
		-fno-pie -fno-stack-protector -fcf-protection=none -nostdlib -static \
		-Wl,-Ttext-segment=0x100000,--build-id=none -o $@ $<

# A library that is preloaded into fio, which has no sanitizer's runtime.
$(BUILD)/tools/guest_open: tests/tools/guest_open.c tests/tools/guest_locks.h
	@mkdir -p $(@D)
	$(CC) $(PROJECT_CPPFLAGS) -std=gnu11 -O2 -Wall -Wextra $(if $(WERROR),-Werror) -shared -fPIC \
		-o $@ $<

# libFuzzer comes with clang. Only the parser needs its instrumentation.
build/fuzz/frame: common/proto/frame.c common/proto/channel.c
build/fuzz/toc: fusefs/tier/toc.c
build/fuzz/%: tests/fuzz/%.c $(BUILD)/libcommon.a
	@mkdir -p $(@D)
	clang $(PROJECT_CPPFLAGS) -std=gnu11 -O1 -g -fsanitize=fuzzer $(sanitize_asan) -o $@ \
		$(filter %.c,$^) $(BUILD)/libcommon.a $(PROJECT_LIBS)

module:
	$(MAKE) -C kmod-scrubber

install: all
install uninstall:
	DESTDIR="$(DESTDIR)" PREFIX="$(PREFIX)" scripts/install $@

deb:
	scripts/install-packages build deb
	scripts/build-packages

run:
	scripts/install-packages build $(if $(IMAGES)$(MOUNT),,demo)
	$(MAKE) -s -j$(JOBS) all
	scripts/run "$(IMAGES)" "$(MOUNT)"

help:
	@sed -n '/^$$/q; s/^# \?//p' Makefile

check:
	$(MAKE) -s -j$(JOBS) unit-tests
	tests/run plain/unit/

test:
	scripts/install-packages build demo test
	$(MAKE) -s -j$(JOBS) all unit-tests tools fuzzers
	$(MAKE) -s -j$(JOBS) SANITIZE=asan all unit-tests
	$(MAKE) -s -j$(JOBS) SANITIZE=tsan all unit-tests
	scripts/promtool >/dev/null
	tests/run $(ONLY)

test-vm:
	scripts/install-packages build demo test
	$(MAKE) -s -j$(JOBS) all unit-tests tools
	tests/run /vm/

coverage:
	scripts/install-packages build demo test
	$(MAKE) -s -j$(JOBS) all tools
	$(MAKE) -s -j$(JOBS) SANITIZE=coverage CFLAGS='-O0 -g1' all unit-tests
	scripts/promtool >/dev/null
	scripts/coverage

soak:
	scripts/install-packages build demo test
	$(MAKE) -s -j$(JOBS) all tools
	$(MAKE) -s -j$(JOBS) SANITIZE=asan all
	$(MAKE) -s -j$(JOBS) SANITIZE=tsan all
	$(MAKE) -s -j2 soak-asan soak-tsan

soak-%:
	VMCACHEFS_BIN=$(CURDIR)/build/$* setarch -R tests/soak.sh $(MINUTES)

bench:
	scripts/install-packages build demo bench
	$(MAKE) -s -j$(JOBS) all $(addprefix $(BUILD)/tools/,plain_fuse relay_fs network_fs \
		faulty_disk guest guest_open replay)
	tests/bench/run $(ONLY)

lint:
	scripts/install-packages build test lint
	scripts/lint

compile_commands.json:
	scripts/compile-commands $(CC) $(PROJECT_CPPFLAGS) $(CPPFLAGS) $(PROJECT_CFLAGS) >$@

print-cppflags:
	@echo $(PROJECT_CPPFLAGS)

clean:
	$(RM) -r build

-include $(shell find $(BUILD)/obj -name '*.d' 2>/dev/null)
