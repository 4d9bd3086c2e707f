/* The accounts: who is charged for what, and the floors. */
#include <sys/mman.h>

#include "cache/accounts.h"

#define BALANCE_MASK (((uint64_t)1 << BALANCE_BITS) - 1)

struct shares *shares_create(void)
{
	/* Aligned and zeroed, and few of its pages are ever touched. */
	struct shares *shares = mmap(NULL, sizeof(*shares), PROT_READ | PROT_WRITE,
				     MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

	if (shares == MAP_FAILED)
		abort();
	pthread_mutex_init(&shares->lock, NULL);
	demand_start(shares);
	return shares;
}

void shares_destroy(struct shares *shares)
{
	for (size_t i = 0; i < ACCOUNTS; i++)
		demand_forget(shares, &shares->accounts[i]);
	curve_destroy(shares->curve);
	pthread_mutex_destroy(&shares->lock);
	munmap(shares, sizeof(*shares));
}

void shares_set_room(struct shares *shares, uint64_t bytes)
{
	/* What was allotted out of more would protect blocks that there is no room for. */
	if (bytes < atomic_exchange(&shares->room, bytes) / 8 * 7)
		for (size_t i = 0; i < ACCOUNTS; i++)
			shares->accounts[i].allotted = 0;
}

owner_id shares_open(struct shares *shares)
{
	WITH_LOCK(&shares->lock);

	/* In turn, so that it is long before an owner comes again and meets its old blocks. */
	for (size_t tries = 1; tries < ACCOUNTS; tries++) {
		size_t number = shares->last_opened = shares->last_opened % (ACCOUNTS - 1) + 1;
		struct account *account = &shares->accounts[number];

		if (account->balance)
			continue;
		account->last_owner =
			account->last_owner ? account->last_owner + ACCOUNTS : (int)number;
		account->balance = (uint64_t)account->last_owner << BALANCE_BITS;
		return account->last_owner;
	}
	return NO_OWNER;
}

/* Hold the lock. */
static void weigh(struct shares *shares, struct account *account)
{
	const struct tenancy *tenancy;
	unsigned int weight = 0;

	LIST_FOREACH(tenancy, &account->tenancies, link)
		weight = MAX(weight, *tenancy->weight);
	shares->total_weight += (uint64_t)weight - account->weight;
	account->weight = weight;
}

/* Hold the lock. */
static void end_tenancy(struct tenancy *tenancy)
{
	LIST_REMOVE(tenancy, link);
	tenancy->owner = NO_OWNER;
}

void shares_close(struct shares *shares, owner_id owner)
{
	struct account *account = &shares->accounts[owner % ACCOUNTS];
	WITH_LOCK(&shares->lock);

	if (!is_open(account, owner))
		return;
	while (!LIST_EMPTY(&account->tenancies))
		end_tenancy(LIST_FIRST(&account->tenancies));
	weigh(shares, account);
	demand_forget(shares, account);
	account->balance = 0;
}

bool shares_join(struct shares *shares, struct tenancy *tenancy, owner_id owner)
{
	struct account *account = &shares->accounts[owner % ACCOUNTS];
	WITH_LOCK(&shares->lock);

	if (!tenancy->owner && is_open(account, owner)) {
		tenancy->owner = owner;
		LIST_INSERT_HEAD(&account->tenancies, tenancy, link);
		weigh(shares, account);
	}
	return tenancy->owner == owner;
}

void shares_leave(struct shares *shares, struct tenancy *tenancy)
{
	WITH_LOCK(&shares->lock);
	owner_id owner = tenancy->owner;

	if (owner) {
		end_tenancy(tenancy);
		weigh(shares, &shares->accounts[owner % ACCOUNTS]);
	}
}

void shares_reweigh(struct shares *shares)
{
	WITH_LOCK(&shares->lock);

	for (size_t i = 0; i < ACCOUNTS; i++)
		weigh(shares, &shares->accounts[i]);
}

struct standing shares_standing(const struct shares *shares, owner_id owner)
{
	const struct account *account = &shares->accounts[owner % ACCOUNTS];
	uint64_t balance = account->balance, weight = account->weight, total = shares->total_weight;
	struct standing standing = { 0 };

	if (!owner || balance >> BALANCE_BITS != owner)
		return standing;
	standing.bytes = balance & BALANCE_MASK;
	standing.rereads = account->rereads > ALL_REREADS / 16;
	if (weight) {
		standing.floor = shares->room / 2 * weight / MAX(total, weight);
		standing.target = standing.floor + account->allotted;
	}
	return standing;
}

bool shares_is_lighter(const struct shares *shares, owner_id taker, owner_id giver)
{
	struct standing taking = shares_standing(shares, taker),
			giving = shares_standing(shares, giver);
	/* Without a margin, equal readers would pass every block to and fro. */
	double margin = (double)taking.floor / 256 + BLOCK_BYTES;

	return taking.floor &&
	       (!giving.floor || ((double)taking.bytes + margin) / (double)taking.floor <
					 (double)giving.bytes / (double)giving.floor);
}

void shares_charge(struct shares *shares, owner_id owner, int64_t bytes)
{
	_Atomic uint64_t *balance = &shares->accounts[owner % ACCOUNTS].balance;
	uint64_t old = *balance;

	/* A block of an earlier owner by the same number was never charged to this one. */
	while (owner && old >> BALANCE_BITS == owner &&
	       (int64_t)(old & BALANCE_MASK) + bytes >= 0 &&
	       !atomic_compare_exchange_weak(balance, &old, old + bytes))
		;
}

void shares_charge_image(struct shares *shares, uint16_t image, int64_t bytes)
{
	shares->image_bytes[image] += bytes;
}

uint64_t shares_image_bytes(const struct shares *shares, uint16_t image)
{
	return shares->image_bytes[image];
}
