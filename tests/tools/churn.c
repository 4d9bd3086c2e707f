/*
 * A guest with no operating system, small enough to run under an emulator that is itself emulated.
 * Boot it with -kernel, and give it virtio disks of 1 GiB of zeros in PCI slots 4 and 5.
 *
 * It rewrites runs of sectors in each disk's first MiB, appends to what follows, and checks every
 * run before it overwrites it. Meanwhile it reads through all that it has written, and prints
 * "pass" on the serial port each time it reaches the end. At a wrong byte it says where, and halts.
 */
#include <stdbool.h>
#include <stdint.h>

enum {
	DISKS = 2,
	FIRST_SLOT = 4,
	SECTOR_BYTES = 512,
	SECTOR_WORDS = SECTOR_BYTES / 4,
	DISK_SECTORS = 1 << 21,
	HOT_SECTORS = 2048,
	RUNS = 4, /* rewritten in each step, one in each quarter of the hot sectors */
	LONGEST_RUN = 24,
	APPENDED = 8,
	SWEPT = 256,
	SERIAL_PORT = 0x3f8,
	PCI_ADDRESS_PORT = 0xcf8,
	PCI_DATA_PORT = 0xcfc,
	DISK_IRQ = 5,
	FIRST_VECTOR = 32,
};

/* The legacy interface of virtio over PCI. */
enum {
	GUEST_FEATURES = 4,
	QUEUE_PAGE = 8,
	QUEUE_SIZE = 12,
	QUEUE_NOTIFY = 16,
	DEVICE_STATUS = 18,
	INTERRUPT_STATUS = 19,
	STATUS_FOUND = 3,
	STATUS_READY = 7,
	FEATURE_FLUSH = 1 << 9,
	MAX_QUEUE_SIZE = 1024,
	HAS_NEXT = 1,
	DEVICE_WRITES = 2,
	REQUEST_READ = 0,
	REQUEST_WRITE = 1,
};

struct descriptor {
	uint64_t address;
	uint32_t length;
	uint16_t flags, next;
};

struct offers {
	uint16_t flags, count, heads[];
};

/* The device dictates the number of descriptors, and the other parts follow those. */
struct ring {
	_Alignas(4096) struct descriptor descriptors[2 * MAX_QUEUE_SIZE];
	struct offers *offers;
	volatile uint16_t *used;
	uint16_t size;
};

struct request {
	_Alignas(4096) uint32_t data[SWEPT][SECTOR_WORDS];
	struct {
		uint32_t type, priority;
		uint64_t sector;
	} header;
	uint32_t sectors;
	uint8_t status;
};

static struct disk {
	struct ring ring;
	struct request requests[RUNS + 1];
	uint32_t versions[HOT_SECTORS];
	uint32_t end, swept;
	uint16_t port;
} disks[DISKS];

__asm__(".pushsection .text\n"
	".balign 4\n"
	".long 0x1badb002, 0, -0x1badb002\n" /* the Multiboot header */
	".globl _start\n"
	"_start: mov $0x80000, %esp\n"
	"call churn\n"
	/* An interrupt only ends the wait: its handler drops the frame, and returns in its place.
	 */
	"await_interrupt: sti; hlt\n"
	"on_interrupt: add $12, %esp; ret\n"
	".popsection");

void await_interrupt(void);
void on_interrupt(void);

static void read_and_discard(uint16_t port)
{
	__asm__ volatile("inb %0, %%al" : : "d"(port) : "eax", "memory");
}

static uint16_t in16(uint16_t port)
{
	uint16_t value;

	__asm__ volatile("inw %1, %0" : "=a"(value) : "d"(port) : "memory");
	return value;
}

static void out8(uint16_t port, uint8_t value)
{
	__asm__ volatile("outb %0, %1" : : "a"(value), "d"(port) : "memory");
}

static void out16(uint16_t port, uint16_t value)
{
	__asm__ volatile("outw %0, %1" : : "a"(value), "d"(port) : "memory");
}

static void out32(uint16_t port, uint32_t value)
{
	__asm__ volatile("outl %0, %1" : : "a"(value), "d"(port) : "memory");
}

static void print(const char *text)
{
	while (*text)
		out8(SERIAL_PORT, *text++);
}

static _Noreturn void fail(const struct disk *disk, const char *what, uint32_t sector)
{
	print(disk == disks ? "FAIL: first disk: " : "FAIL: second disk: ");
	print(what);
	print(" in sector 0x");
	for (int shift = 28; shift >= 0; shift -= 4)
		out8(SERIAL_PORT, "0123456789abcdef"[sector >> shift & 15]);
	print("\n");
	for (;;)
		__asm__ volatile("hlt");
}

static uint32_t random_below(uint32_t limit)
{
	static uint32_t state = 1;

	state = state * 1664525 + 1013904223;
	return (state >> 8) % limit;
}

static void configure(uint32_t slot, uint32_t offset, uint32_t value)
{
	out32(PCI_ADDRESS_PORT, 1U << 31 | slot << 11 | offset);
	out32(PCI_DATA_PORT, value);
}

/* A guest that polled would take a core from the programs under test. */
static void enable_interrupts(void)
{
	static uint64_t segments[] = { 0, 0x00cf9b000000ffff }, gates[FIRST_VECTOR + 8];
	struct __attribute__((packed)) {
		uint16_t limit;
		uint64_t *base;
	} gdt = { sizeof(segments) - 1, segments }, idt = { sizeof(gates) - 1, gates };
	uint64_t handler = (uintptr_t)on_interrupt;

	for (int vector = FIRST_VECTOR; vector < FIRST_VECTOR + 8; vector++)
		gates[vector] = handler >> 16 << 48 | 0x8e0000080000 | (handler & 0xffff);
	__asm__ volatile("lgdt %0; lidt %1" : : "m"(gdt), "m"(idt) : "memory");
	/* The 8259 ends interrupts by itself, and passes only the disks', by level. */
	out8(0x20, 0x11);
	out8(0x21, FIRST_VECTOR);
	out8(0x21, 0x04);
	out8(0x21, 0x03);
	out8(0x21, (uint8_t) ~(1 << DISK_IRQ));
	out8(0x4d0, 1 << DISK_IRQ);
	configure(1, 0x60, DISK_IRQ * 0x01010101); /* the PIIX3's routes for all four PCI lines */
}

static void lay_out_ring(struct disk *disk)
{
	struct ring *ring = &disk->ring;

	ring->size = in16(disk->port + QUEUE_SIZE);
	if (!ring->size || ring->size > MAX_QUEUE_SIZE)
		fail(disk, "unusable queue", 0);
	ring->offers = (struct offers *)&ring->descriptors[ring->size];
	/* The count of used descriptors follows a word of flags, on the next page. */
	ring->used =
		(uint16_t *)(((uintptr_t)&ring->offers->heads[ring->size] + 4095) / 4096 * 4096) +
		1;
}

static void attach(struct disk *disk, uint32_t slot)
{
	disk->port = 0xd000 + slot * 0x100;
	disk->end = HOT_SECTORS;
	configure(slot, 0x10, disk->port); /* the first base address */
	configure(slot, 0x04, 5);	   /* ports and bus mastering on */
	out8(disk->port + DEVICE_STATUS, 0);
	out8(disk->port + DEVICE_STATUS, STATUS_FOUND);
	/* Without it, QEMU would flush after every write. */
	out32(disk->port + GUEST_FEATURES, FEATURE_FLUSH);
	lay_out_ring(disk);
	out32(disk->port + QUEUE_PAGE, (uintptr_t)&disk->ring / 4096);
	out8(disk->port + DEVICE_STATUS, STATUS_READY);
}

/* Word N of a sector is N + 1 times this; 0 if it was never written. */
static uint32_t pattern(const struct disk *disk, uint32_t sector)
{
	uint32_t version = sector < HOT_SECTORS ? disk->versions[sector] : 1;

	return version ? ((version << 22) + sector * DISKS + (disk != disks)) * 2654435761U : 0;
}

static void aim(struct request *request, uint32_t sector, uint32_t sectors)
{
	request->header.sector = sector;
	request->sectors = sectors;
}

/* Submits all of the disk's requests together, and waits for them. */
static void transfer(struct disk *disk, uint32_t type)
{
	struct ring *ring = &disk->ring;
	uint16_t offered = ring->offers->count,
		 direction = type == REQUEST_READ ? DEVICE_WRITES : 0;

	for (int i = 0, head = 0; i <= RUNS; i++, head += 3) {
		struct request *request = &disk->requests[i];
		struct descriptor *chain = &ring->descriptors[head];

		request->header.type = type;
		request->status = UINT8_MAX;
		chain[0] = (struct descriptor){ (uintptr_t)&request->header,
						sizeof(request->header), HAS_NEXT, head + 1 };
		chain[1] = (struct descriptor){ (uintptr_t)request->data,
						request->sectors * SECTOR_BYTES,
						HAS_NEXT | direction, head + 2 };
		chain[2] = (struct descriptor){ (uintptr_t)&request->status, 1, DEVICE_WRITES, 0 };
		ring->offers->heads[offered++ % ring->size] = head;
	}
	__asm__ volatile("" : : : "memory");
	ring->offers->count = offered;
	out16(disk->port + QUEUE_NOTIFY, 0);
	while (*ring->used != offered) {
		await_interrupt();
		for (int i = 0; i < DISKS; i++)
			read_and_discard(disks[i].port + INTERRUPT_STATUS);
	}
	__asm__ volatile("" : : : "memory");
	for (int i = 0; i <= RUNS; i++)
		if (disk->requests[i].status)
			fail(disk, "I/O error", disk->requests[i].header.sector);
}

static void check(const struct disk *disk, const struct request *request)
{
	for (uint32_t i = 0; i < request->sectors; i++) {
		uint32_t sector = request->header.sector + i, stride = pattern(disk, sector);

		for (uint32_t word = 0; word < SECTOR_WORDS; word++)
			if (request->data[i][word] != (word + 1) * stride)
				fail(disk, "wrong bytes", sector);
	}
}

static void renew(struct disk *disk, struct request *request)
{
	for (uint32_t i = 0; i < request->sectors; i++) {
		uint32_t sector = request->header.sector + i, stride;

		if (sector < HOT_SECTORS)
			disk->versions[sector]++;
		stride = pattern(disk, sector);
		for (uint32_t word = 0; word < SECTOR_WORDS; word++)
			request->data[i][word] = (word + 1) * stride;
	}
}

/* Returns whether it has finished a pass. */
static bool step(struct disk *disk)
{
	struct request *last = &disk->requests[RUNS];
	uint32_t left = disk->end - disk->swept, share = HOT_SECTORS / RUNS;

	for (int i = 0; i < RUNS; i++)
		aim(&disk->requests[i], i * share + random_below(share - LONGEST_RUN),
		    1 + random_below(LONGEST_RUN));
	aim(last, disk->swept, left < SWEPT ? left : SWEPT);
	transfer(disk, REQUEST_READ);
	for (int i = 0; i <= RUNS; i++)
		check(disk, &disk->requests[i]);

	if (disk->end + APPENDED > DISK_SECTORS)
		fail(disk, "no more room", disk->end);
	aim(last, disk->end, APPENDED);
	for (int i = 0; i <= RUNS; i++)
		renew(disk, &disk->requests[i]);
	transfer(disk, REQUEST_WRITE);
	disk->end += APPENDED;
	disk->swept = left > SWEPT ? disk->swept + SWEPT : 0;
	return !disk->swept;
}

static __attribute__((used)) void churn(void)
{
	enable_interrupts();
	for (int i = 0; i < DISKS; i++)
		attach(&disks[i], FIRST_SLOT + i);
	for (;;) {
		/* The disks advance together, so one disk's pass is reported for both. */
		step(&disks[0]);
		if (step(&disks[1]))
			print("pass\n");
	}
}
