/* Memory for the kernel's copy of a file, and what that copy serves: see kernel/lending.h. */
#ifndef CREMAFS_PAGES_FILE_LOAN_H
#define CREMAFS_PAGES_FILE_LOAN_H

#include "pages/pages.h"

/* ---- Loans. The lender keeps these calls from overlapping. */

/*
 * Returns whether a loan covers the whole file. It is given after two passes, for as long as nearly
 * all of the file is cached, and grows with the file if there is memory.
 */
bool file_borrow(struct file *file);
void file_repay(struct file *file);
/* In the budget, or else in spare memory. */
bool store_loans_fit(const struct store *store);
/* Whether room is short, and files without a loan were used a good deal since it last said so. */
bool store_report_rivals(struct store *store);

/* ---- What the kernel's copy serves, which we do not see */

enum kernel_page {
    KERNEL_PAGE_NEEDED, /* we lack it, so dropping it would cost a backing read */
    KERNEL_PAGE_ABSENT,
    KERNEL_PAGE_SPARE,
};

/* Judges a page by how the kernel's copy of it starts. A spare one's next read is not counted. */
enum kernel_page file_sample_page(struct file *file, uint64_t index, const char *start,
                                  size_t size);
/* Tells the policy of a pass that the kernel served. Takes time. */
void file_credit_pass(struct file *file);
/* Tells the stats and the advisor of pages that the kernel is estimated to have served. */
void file_count_kernel_hits(struct file *file, uint64_t page_count);

#endif
