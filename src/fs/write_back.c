/* At a stop: has the kernel write out what programs have changed through mappings. */
#include <fcntl.h>
#include <stdlib.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "base/log.h"
#include "fs/fs.h"
#include "kernel/writeback.h"
#include "meta/path.h"
#include "ops/call.h"

#define LONGEST_SILENCE_NS (2500 * MILLISECOND_NS)
#define LONGEST_WRITE_BACK_NS (60 * SECOND_NS) /* systemd kills after 90 s */

/* Static, since the job may be stuck for longer than anybody waits for it. */
static struct {
    struct job job;
    struct kernel *kernel;
    atomic_bool is_running;
} sync_job;

/* A drop writes one page a round trip, where a sync writes them in runs and in parallel. */
static void sync_mount(struct job *job)
{
    const struct connection *connection = &sync_job.kernel->connection;
    char path[PATH_MAX + sizeof(CONTROL_FOLDER_NAME)];
    struct statx found;

    (void)job;
    snprintf(path, sizeof(path), "%s/" CONTROL_FOLDER_NAME, connection->mount_point);
    int fd = open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (fd >= 0 && statx(fd, "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC, 0, &found) == 0 &&
        makedev(found.stx_dev_major, found.stx_dev_minor) == connection->device)
        syncfs(fd);
    if (fd >= 0)
        close(fd);
    kernel_await_queue(sync_job.kernel, ROOT_ID);
    sync_job.is_running = false;
}

/* Returns for how many of the files that may be mapped for writing `visit` returned true. */
static unsigned visit_mapped_files(struct fs *fs, bool (*visit)(struct page_cache *cache))
{
    unsigned count = 0;
    tree_lock(&fs->tree);
    lock_take(&fs->files.lock);
    list_for_each (link, &fs->files.open_contents) {
        struct contents *contents = container_of(link, struct contents, link);
        struct page_cache *cache = &contents->page_cache;
        if (cache->may_be_dirty && cache->has_pages &&
            contents_count_handles_locked(contents).writers)
            count += visit(cache);
    }
    lock_release(&fs->files.lock);
    tree_unlock(&fs->tree);
    return count;
}

static bool begin(struct page_cache *cache)
{
    cache->has_lost_writeback = false;
    return true;
}

static bool drop(struct page_cache *cache)
{
    page_cache_drop(cache);
    return true;
}

static bool is_unfinished(struct page_cache *cache)
{
    return page_cache_is_stale(cache) || writeback_is_under_way(cache);
}

static bool report_loss(struct page_cache *cache)
{
    if (!cache->has_lost_writeback && !is_unfinished(cache))
        return false;
    char *path =
        path_below(cache->kernel->tree, cache->node, cache->kernel->connection.mount_point);
    log_error("changes made through a mapping of %s may be lost: the backing %s",
              path ? path : "a removed file",
              cache->has_lost_writeback ? "failed a write" : "did not take them in time");
    free(path);
    return true;
}

bool fs_write_back(struct fs *fs)
{
    uint64_t started_ns = clock_awake_ns(), advanced_ns = started_ns, written_bytes = 0;
    bool has_dropped = false;

    if (visit_mapped_files(fs, begin) == 0)
        return true;
    sync_job.kernel = &fs->kernel;
    sync_job.is_running = true;
    workers_submit(fs->pools.jobs, &sync_job.job, sync_mount);
    for (uint64_t now_ns; (now_ns = clock_awake_ns()) < advanced_ns + LONGEST_SILENCE_NS &&
                          now_ns < started_ns + LONGEST_WRITE_BACK_NS;
         clock_sleep(MILLISECOND_NS)) {
        fs_tick_stalls(fs);
        if (written_bytes != fs->kernel.written_back_bytes)
            advanced_ns = now_ns;
        written_bytes = fs->kernel.written_back_bytes;
        /* For what was stored meanwhile, and for a mount that has no path any more. */
        if (!has_dropped &&
            (!sync_job.is_running || now_ns > advanced_ns + LONGEST_SILENCE_NS / 2)) {
            visit_mapped_files(fs, drop);
            has_dropped = true;
        }
        if (has_dropped && !sync_job.is_running && visit_mapped_files(fs, is_unfinished) == 0)
            break;
    }
    return visit_mapped_files(fs, report_loss) == 0;
}
