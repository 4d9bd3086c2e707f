// SPDX-License-Identifier: MIT OR GPL-2.0-only
/*
 * Takes references to the pages that another process has mapped, without faulting any in. A quick
 * walk of its page tables finds the pages that look present, and get_user_pages_remote() then takes
 * the references.
 */
#include <linux/bitmap.h>
#include <linux/hugetlb.h>
#include <linux/mm.h>
#include <linux/pgtable.h>
#include <linux/sched/signal.h>
#include <linux/version.h>

#include "pages.h"

/* With 64 bits, page tables and pages are all in the direct map, and addresses fit in a long. */
static_assert(BITS_PER_LONG == 64);

static void mark_below(pmd_t middle, unsigned long address, size_t count, unsigned long *present)
{
	pte_t *entries;

	if (!pmd_present(middle))
		return;
	if (pmd_leaf(middle)) {
		bitmap_set(present, 0, count);
		return;
	}
	entries = pte_offset_kernel(&middle, address);
	for (size_t i = 0; i < count; i++)
		if (pte_present(ptep_get(entries + i)))
			__set_bit(i, present);
}

/*
 * Sets a bit for each page that looks present, since get_user_pages_remote() would take a whole
 * call to find each absent one. The mmap lock does not stop khugepaged or hugetlb from freeing the
 * two lowest levels of page tables. Disabling interrupts does, as in get_user_pages_fast().
 */
static void mark_present(struct mm_struct *memory, unsigned long address, size_t count,
			 unsigned long *present)
{
	pgd_t *global = pgd_offset(memory, address);
	p4d_t *fourth;
	pud_t *upper, entry;
	unsigned long interrupts;

	if (pgd_none(READ_ONCE(*global)))
		return;
	fourth = p4d_offset(global, address);
	if (p4d_none(READ_ONCE(*fourth)))
		return;
	upper = pud_offset(fourth, address);

	local_irq_save(interrupts);
	entry = READ_ONCE(*upper);
	if (pud_present(entry) && pud_leaf(entry))
		bitmap_set(present, 0, count);
	else if (pud_present(entry))
		mark_below(READ_ONCE(*pmd_offset_lockless(upper, entry, address)), address, count,
			   present);
	local_irq_restore(interrupts);
}

/*
 * Returns how many pages it got before the first absent one. It takes plain references, because a
 * pin would unshare pages that KSM has merged.
 */
static long follow(struct vm_area_struct *mapping, unsigned long address, size_t count,
		   struct page **pages)
{
	/* Without FOLL_FORCE, Linux 6.1 treats a page marked by NUMA balancing as absent. */
	unsigned int flags = FOLL_NOFAULT | FOLL_FORCE;
	long got;

#if LINUX_VERSION_CODE < KERNEL_VERSION(6, 6, 0)
	/*
	 * In these kernels hugetlb has a path of its own, which ignores FOLL_NOFAULT.
	 * mark_present() has seen the page, and FOLL_DUMP keeps a hole that was punched since then
	 * from being filled.
	 */
	if (is_vm_hugetlb_page(mapping))
		flags |= FOLL_DUMP;
#endif
#if LINUX_VERSION_CODE < KERNEL_VERSION(6, 5, 0)
	got = get_user_pages_remote(mapping->vm_mm, address, count, flags, pages, NULL, NULL);
#else
	got = get_user_pages_remote(mapping->vm_mm, address, count, flags, pages, NULL);
#endif
	return max(got, 0L);
}

/* Gets the present pages of a range that lies within one mapping and one page table. */
static void get_span(struct vm_area_struct *mapping, unsigned long address, size_t count,
		     struct page **pages)
{
	DECLARE_BITMAP(present, PTRS_PER_PTE) = {};
	size_t next = 0;

	/* Check VM_READ here, because FOLL_FORCE makes get_user_pages_remote() overlook it. */
	if (!(mapping->vm_flags & VM_READ) || (mapping->vm_flags & (VM_IO | VM_PFNMAP)))
		return;
	mark_present(mapping->vm_mm, address, count, present);
	while ((next = find_next_bit(present, count, next)) < count) {
		size_t end = find_next_zero_bit(present, count, next);

		next += follow(mapping, address + next * PAGE_SIZE, end - next, pages + next);
		if (next < end)
			pages[next++] = NULL;
	}
}

static void get_range(struct mm_struct *memory, u64 start, size_t count, struct page **pages)
{
	u64 address = start, end = start + count * PAGE_SIZE;

	while (address < end) {
		struct vm_area_struct *mapping = find_vma(memory, address);
		u64 stop;

		if (!mapping || mapping->vm_start >= end)
			return;
		address = max_t(u64, address, mapping->vm_start);
		stop = pmd_addr_end(address, min_t(u64, end, mapping->vm_end));
		get_span(mapping, address, (stop - address) / PAGE_SIZE,
			 pages + (address - start) / PAGE_SIZE);
		address = stop;
	}
}

static int begin_batch(struct mm_struct *memory, size_t count, struct page **pages)
{
	memset(pages, 0, count * sizeof(*pages));
	cond_resched();
	return fatal_signal_pending(current) ? -EINTR : mmap_read_lock_killable(memory);
}

int pages_get_range(struct mm_struct *memory, u64 address, size_t count, struct page **pages)
{
	int error = begin_batch(memory, count, pages);

	if (error)
		return error;
	get_range(memory, address, count, pages);
	mmap_read_unlock(memory);
	return 0;
}

int pages_get_list(struct mm_struct *memory, const u64 *addresses, size_t count,
		   struct page **pages)
{
	int error = begin_batch(memory, count, pages);

	if (error)
		return error;
	for (size_t first = 0, end; first < count; first = end) {
		for (end = first + 1; end < count; end++)
			if (addresses[end] != addresses[end - 1] + PAGE_SIZE)
				break;
		get_range(memory, addresses[first], end - first, pages + first);
	}
	mmap_read_unlock(memory);
	return 0;
}

void pages_put(struct page **pages, size_t count)
{
	for (size_t first = 0, end; first < count; first = end) {
		struct folio *folio;

		end = first + 1;
		if (!pages[first])
			continue;
		/* Drop the references to consecutive pages of one folio in one atomic operation. */
		folio = page_folio(pages[first]);
		while (end < count && pages[end] && page_folio(pages[end]) == folio)
			end++;
		folio_put_refs(folio, end - first);
	}
}
