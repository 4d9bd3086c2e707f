/* The frames that mounts and peerd exchange. docs/reference/protocol.md says what they mean. */
#pragma once

#include "common/block/digest.h"

_Static_assert(__BYTE_ORDER == __LITTLE_ENDIAN, "these structures are the wire's layout");

#define PEERD_SOCKET "/run/vmcachefs-peerd/socket"

#define PROTOCOL_MAGIC 0x66636d76 /* "vmcf" */
#define PROTOCOL_VERSION 1

#define FRAME_MAX_BYTES (260 * KIB) /* the largest body, not counting the header */
#define FRAME_MAX_BLOCKS 64
#define FRAME_FEW_BLOCKS 4 /* up to this size, a fetch costs more in wakeups than in work */
#define FRAME_MAX_DIRECT_BLOCKS 256
#define FRAME_RANGE_BLOCKS 256 /* the blocks that one ASK_DIGESTS covers */
#define FRAME_MAX_POOLS 64
#define POOL_NAME_BYTES 64
#define DEFAULT_POOL "default"
#define SUMMARY_MAX_WORDS ((uint64_t)1 << 24)

#define WIRE __attribute__((packed, may_alias))

enum frame_type {
	FRAME_HELLO = 1,
	FRAME_PING,
	FRAME_PONG,
	FRAME_STATE,
	FRAME_FETCH,
	FRAME_KEEP,
	FRAME_ANSWER,
	FRAME_ASK_DIGESTS,
	FRAME_DIGESTS,
	FRAME_HOLDINGS,
	FRAME_SUMMARY_START,
	FRAME_SUMMARY_RANGE,
	FRAME_SUMMARY_DELTA,
	FRAME_LEND,
	FRAME_BLAME,
	FRAME_REPORT,
	FRAME_PEEKED,
	FRAME_ASK_PROVEN, /* only with FEATURE_PROOFS */
	FRAME_POOLS,	  /* only with FEATURE_POOLS */
	FRAME_TYPES,
};

enum frame_flag {
	FLAG_FINAL = 1,		/* ANSWER, DIGESTS, REPORT: no more follow for this request */
	FLAG_RESET = 1,		/* HOLDINGS: forget all earlier ones first */
	FLAG_WRONG_DIGESTS = 1, /* BLAME: otherwise it is for a block */
	FLAG_LOCKED = 1,	/* ASK_PROVEN: the asker holds the challenge's lock now */
	FLAG_WANTS_PROOF = 2,	/* DIGESTS: a host has such a file, but has not seen that lock */
};

/*
 * The flags of HELLO say what its sender understands beyond the first release, which sends none and
 * ignores them. A frame of a feature goes only to a receiver that has named it.
 */
enum feature {
	FEATURE_PROOFS = 1,
	FEATURE_POOLS = 2,
	FEATURES = FEATURE_PROOFS | FEATURE_POOLS,
};

struct WIRE frame_header {
	uint32_t length; /* of the body */
	uint8_t type, flags;
	uint16_t reserved;
	uint32_t id;   /* an answer repeats the id of its request */
	uint32_t peer; /* between peerd and a mount: the peer that answered or is blamed */
	uint64_t pool; /* between peers: the pool_id() */
};

enum role {
	ROLE_PEER = 1,
	ROLE_MOUNT, /* a mount's permanent connection, on which peerd sends it requests */
	ROLE_ASKER, /* a connection on which a mount sends requests */
	ROLE_CONTROL,
	ROLE_EXPRESS, /* an asker that also has a shared-memory channel */
};

struct WIRE hello {
	uint32_t magic;
	uint16_t version, role;
	uint64_t instance; /* random, for each run of a peerd or a mount */
	char pool[POOL_NAME_BYTES];
};

struct WIRE pong {
	uint64_t lend_bytes;
};

enum state_flag {
	STATE_ASK = 1,	   /* the pool has other members, so requests may succeed */
	STATE_PUBLISH = 2, /* others may ask, so the mount should publish what it holds */
	STATE_LEND = 4,
	STATE_EXPRESS = 8, /* this peerd supports ROLE_EXPRESS */
	STATE_PROOFS = 16, /* this peerd has FEATURE_PROOFS */
	STATE_FORGET = 32, /* a peer may have lost its trust, so drop all remote digests */
};

struct WIRE state {
	uint32_t flags, peer_latency_us;
};

/* The body of FETCH and KEEP. */
struct WIRE question {
	uint64_t items; /* a bit for each digest; the answers use the same bits */
	uint32_t storage_us;
	struct digest digests[];
};

struct WIRE answer {
	uint64_t found, kept;
	uint8_t blocks[][BLOCK_BYTES]; /* one for each that is found */
};

struct WIRE digests_question {
	uint64_t size;
	int64_t mtime, ctime;
	uint64_t first;
	uint32_t focus; /* the block, from `first`, that the asker needs now */
	uint32_t storage_us;
	char path[]; /* ends with its only NUL */
};

/* A challenge is the offset of a byte that lies far past the end of any image. */
#define MIN_CHALLENGE ((uint64_t)1 << 61)
#define MAX_CHALLENGE (2 * MIN_CHALLENGE - 1)

/* The body of ASK_PROVEN. fusefs/image/same_file.c explains the proof. */
struct WIRE proven_question {
	uint64_t challenge;
	struct digests_question asked;
};

/* An empty frame says that nothing is known. */
struct WIRE digests_answer {
	uint8_t kinds[FRAME_RANGE_BLOCKS]; /* enum content_kind */
	struct digest digests[];	   /* one for each CONTENT_DATA */
};

/*
 * An item of HOLDINGS is a block's key, with this bit set if the block has gained a holder and
 * clear if it has lost one.
 */
#define HOLDING_ADDED ((uint64_t)1)

struct WIRE summary_start {
	uint64_t salt, words;
};

struct WIRE summary_range {
	uint64_t first;
	uint64_t words[];
};

struct WIRE summary_change {
	uint32_t index;
	uint64_t word;
};

struct WIRE lent_block {
	block_key key;
	uint8_t bytes[BLOCK_BYTES];
};

struct frame {
	struct frame_header header;
	const void *body; /* one of the above, of the size that its counts imply */
};

/*
 * These return NULL if the frame is valid, or else a description of what is wrong. Check a header
 * before reading the body that it announces.
 */
const char *frame_check_header(const struct frame_header *header);
const char *frame_check_body(const struct frame *frame);

static inline bool asks_for_digests(enum frame_type type)
{
	return type == FRAME_ASK_DIGESTS || type == FRAME_ASK_PROVEN;
}

/* Returns the question in a frame of either type that asks for digests. */
static inline const struct digests_question *digests_question_in(const struct frame *frame)
{
	return frame->header.type == FRAME_ASK_PROVEN
		       ? &((const struct proven_question *)frame->body)->asked
		       : frame->body;
}

struct hello frame_hello(enum role role, uint64_t instance, const char *pool);

/* Returns the first 8 bytes of the SHA-256 of a pool's name, which identify it on the wire. */
uint64_t pool_id(const char *name);

static inline size_t item_count(uint64_t items)
{
	return __builtin_popcountll(items);
}

/* Removes the lowest item from a set, which must not be empty, and returns its number. */
static inline size_t item_take(uint64_t *items)
{
	size_t item = __builtin_ctzll(*items);

	*items &= *items - 1;
	return item;
}

/*
 * Scales a request's time to that of a single block, so that latencies can be compared. A request
 * for about 32 blocks is assumed to take twice as long as a request for one.
 */
static inline nanoseconds latency_for_one(nanoseconds time, size_t blocks)
{
	return time * 32 / (nanoseconds)(31 + MAX(blocks, 1));
}

/* Returns how long peerd waits for a peer, given the longest latency that is still useful. */
static inline nanoseconds peer_timeout(nanoseconds latency, size_t blocks)
{
	return MAX(MIN(10 * latency, 250 * MILLISECOND), 2 * latency) * (nanoseconds)(32 + blocks) /
	       32;
}
