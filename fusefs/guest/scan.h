/*
 * What the steps of a scan share. scan.c explains the whole.
 *
 * A scan belongs to its guest's scan thread. These functions take the guest's lock themselves.
 */
#pragma once

#include "guest/internal.h"

/* What an inspection showed of one page. Both FOUND and LOST hold of a page that was reused. */
enum {
	PAGE_FOUND = 1,	 /* it has a block whose page was not known */
	PAGE_LOST = 2,	 /* it no longer has the block that it had */
	PAGE_ABSENT = 4, /* it is not in memory */
};

/* Pages to inspect together, and then what was seen in each. */
struct page_batch {
	size_t count;
	uint64_t addresses[SCANNER_MAX_PAGES];
	uint8_t outcomes[SCANNER_MAX_PAGES];
	size_t found, lost;
};

struct scan {
	struct guest *guest;
	struct view *view;
	struct scan_meter *meter;
	int error; /* once it is set, inspections do nothing */

	ticks began;
	uint32_t entered, unplaced; /* the guest's counts at that moment */
	uint32_t asked;
	uint32_t found, unfound; /* of the blocks pending then, as of the last inspection */

	uint64_t ram_pages, inspected_pages;
	uint64_t *inspected; /* a bit for each page of RAM, so that none is inspected twice */

	/* While the sample of located blocks is inspected: how many blocks each stands for. */
	uint32_t sample_weight;
	ticks oldest_kept;
	uint32_t located;
	uint64_t twice_blocks, merged_blocks; /* estimates */

	/* What the search has shown of the blocks that it did not find. */
	enum {
		ABSENT_NONE,
		ABSENT_BEFORE_SWEEP, /* those from before the sweep that has just ended */
		ABSENT_ALL,	     /* all from before this scan */
	} absent;
	uint8_t ended_pass; /* the number of that sweep */
};

/* inspect.c */

/* Adds a page to a batch that has room. Returns false if this scan has already taken that page. */
bool batch_add(struct scan *scan, struct page_batch *batch, uint64_t address);

/* Fingerprints the pages, updates the page tracker, and charges the time to scan_cpu. */
void inspect(struct scan *scan, struct page_batch *batch);

/* check.c */

/* Finds out which of the located blocks the guest has evicted, and what has taken their pages. */
void check_located(struct scan *scan);

/* search.c */

/* Looks for the blocks that are still unfound. */
void search_ram(struct scan *scan);
