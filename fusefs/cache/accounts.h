/* The per-process accounts behind the quotas, which only quotas.c and demand.c see. */
#pragma once

#include "cache/quotas.h"

/*
 * An owner_id is its account's number plus ACCOUNTS times a generation, which counts how often the
 * account has been reused. Blocks keep their owner_id after the process has gone, and the
 * generation tells them apart from the blocks of the account's next user.
 */
#define ACCOUNTS 1024
#define BALANCE_BITS 48

/* The value of `rereads` that stands for 100%. */
#define ALL_REREADS 65536

struct account {
	/*
	 * The owner_id is in the top bits and the bytes charged to it are in the low BALANCE_BITS.
	 * They share a word so that a late charge cannot reach the account's next owner. It is 0
	 * while the account is closed.
	 */
	_Alignas(64) _Atomic uint64_t balance;
	atomic_uint weight;
	_Atomic uint64_t allotted; /* bytes by which the target exceeds the floor */

	_Atomic(struct curve *) curve; /* set and cleared under quotas->lock */
	atomic_uint rereads;	       /* fraction of recent samples that were rereads */
	_Atomic uint64_t new_blocks;   /* blocks read since it was last mostly rereading */

	/* quotas->lock guards the rest. */
	owner_id last_owner;
	size_t curve_bytes;
	LIST_HEAD(, membership) memberships;
	uint64_t reads_seen;
	double rate; /* moving average of reads per second */
};

struct quotas {
	struct account accounts[ACCOUNTS];
	_Atomic uint64_t image_bytes[UINT16_MAX + 1];
	struct curve *curve; /* the whole mount's curve; the pointer is constant */
	_Atomic uint64_t room;
	atomic_bool overhead_changed;

	pthread_mutex_t lock; /* Guards the fields below. The atomic ones may be read without it. */
	_Atomic uint64_t total_weight, curve_bytes;
	size_t last_opened;
	uint64_t reads_seen;
};

static inline bool is_open(const struct account *account, owner_id owner)
{
	return owner && account->balance >> BALANCE_BITS == owner;
}

/*
 * Frees an account's curve and resets what was learned of its demand. The caller holds
 * quotas->lock, unless it is destroying the quotas.
 */
void demand_forget(struct quotas *quotas, struct account *account);

/* Creates the mount's curve. */
void demand_start(struct quotas *quotas);
