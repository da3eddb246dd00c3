#include "fs/pulse.h"

#include "fs/operations.h"
#include "fs/state.h"

int pulse_send(struct fs *fs, atomic_bool *has_returned)
{
    return fuse_lowlevel_notify_retrieve(fs->session, FUSE_ROOT_ID, 0, 0, (void *)has_returned);
}

void op_retrieve_reply(fuse_req_t request, void *has_returned, fuse_ino_t id, off_t offset,
                       struct fuse_bufvec *pages)
{
    (void)id, (void)offset, (void)pages;
    *(atomic_bool *)has_returned = true;
    fuse_reply_none(request);
}
