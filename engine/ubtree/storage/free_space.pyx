"""Which pages are free, and when they may be used again.

Time is counted in epochs. Every commit, savepoint and scan inside a transaction ends one. A freed
page waits until no epoch that anyone can still read lies within its life. An overflow page that
several values share is freed once all its bytes have been given back.

The state is saved as a list of records, in which a later record overrides an earlier one.
"""

cimport cython
from libc.stdint cimport UINT32_MAX, UINT64_MAX
from libc.stdlib cimport free, qsort
from libc.string cimport memchr, memcpy, memset

from ubtree.native cimport lowest_bit, resize
from ubtree.storage.page cimport FIRST_PAGE, Header, corrupt

import errno


cdef enum:
    CLUSTER_PAGES = 16
    MOST_FOLLOWED_PAGES = 4096

# As `born`, it marks a record of pages that are in use.
cdef uint64_t IN_USE = UINT64_MAX
# The same for pages of which as many bytes as `freed` says are unused.
cdef uint64_t PARTLY_USED = UINT64_MAX - 1

RECORD_BYTES = sizeof(Extent)


@cython.final
cdef class Space:
    def __cinit__(self, Pool pool not None, int64_t pages, bytes log not None):
        self.pool = pool
        self.missing_run = UINT32_MAX
        self.unused, self.unused_before = {}, []
        extend(self, pages)
        replay(self, log)

    def __dealloc__(self):
        free(self.ready)
        free(self.taken)
        free(self.retired.items)
        free(self.pending.items)
        free(self.kept.items)
        free(self.held.items)

    cdef int64_t take(self, int64_t count) except -1 nogil:
        """The first of `count` neighbouring pages, now in use."""
        cdef int64_t page = -1, i
        make_room(self, count)
        if self.clustering:
            if count == 1 and self.next_page < self.pages and is_ready(self, self.next_page):
                page = self.next_page
            else:
                page = find_run(self, max(count, CLUSTER_PAGES))
        # Clustering may leave small holes unused, but not so many that the file grows for ever.
        if page < 0 and (not self.clustering or self.ready_pages > self.pages // 8):
            page = find_run(self, count)
        if page < 0:
            page = self.pages
            extend(self, page + count)
        for i in range(page, page + count):
            if is_ready(self, i):
                take_ready(self, i)
            note_taken(self, i, self.epoch)
        self.next_page = page + count
        self.last_taken = self.epoch
        return page

    cdef int expect(self, int64_t page, int64_t count, uint64_t born, int calls) except -1 nogil:
        cdef int64_t i
        if page < FIRST_PAGE or page + count > self.pages or born > self.epoch:
            corrupt(page, "it lies outside the file or is newer than the last commit")
        for i in range(page, page + count):
            if is_ready(self, i):
                corrupt(i, "it is both in use and free")
        return reserve_extents(&self.retired, calls)

    cdef int give_back(self, int64_t page, int64_t count, uint64_t born) except -1 nogil:
        self.expect(page, count, born, 0)
        if born > self.barrier:
            make_ready(self, page, count)
        else:
            append(&self.retired, Extent(page, count, born, self.epoch))
        return 0

    cdef int give_back_part(self, int64_t page, int64_t size, uint64_t born) except -1:
        cdef uint64_t room = self.pool.page_size - sizeof(Header), unused = self.unused.get(page, 0)
        self.expect(page, 1, born, 0)
        if unused > room - size:
            corrupt(page, "more of it is free than it holds")
        self.unused_before.append((self.epoch, page, unused))
        if unused + size < room:
            self.unused[page] = unused + size
            return 0
        self.unused.pop(page, None)
        return self.give_back(page, 1, born)

    cdef int64_t retired_pages(self) noexcept:
        cdef int64_t count = 0
        cdef Py_ssize_t i
        for i in range(self.retired.length):
            count += self.retired.items[i].count
        return count

    cdef bint has_run_before(self, int64_t count, int64_t page) noexcept nogil:
        return 0 <= find_run(self, count) < page

    @property
    def changed(self):
        return self.taken_count > 0 or self.retired.length > 0

    @property
    def pages_taken(self):
        return self.taken_count

    def undo(self, uint64_t epoch):
        """Take back all that happened after `epoch`."""
        cdef size_t i
        cdef Extents* retired = &self.retired
        while retired.length and retired.items[retired.length - 1].freed > epoch:
            retired.length -= 1
        while self.unused_before and self.unused_before[len(self.unused_before) - 1][0] > epoch:
            _, page, unused = self.unused_before.pop()
            if unused:
                self.unused[page] = unused
            else:
                self.unused.pop(page, None)
        if self.last_taken > epoch and self.taken_count:
            for i in range(self.taken_mask + 1):
                if self.taken[i].born > epoch:
                    make_ready(self, self.taken[i].page, 1)
                    self.taken[i].born = 0
            self.last_taken = epoch

    def release(self, uint64_t epoch, list readers=None):
        """No one reads `epoch` any more: free what was kept for its sake.

        `readers` are the sorted epochs that are still read; needed if any is later than `epoch`.
        """
        cdef Extent* items = self.retired.items
        cdef Py_ssize_t kept = self.retired.length, i
        while kept and items[kept - 1].freed > epoch:
            kept -= 1
        for i in range(kept, self.retired.length):
            if items[i].born > self.barrier or not (readers is None or is_seen(&items[i], readers)):
                make_ready(self, items[i].page, items[i].count)
            else:
                items[kept] = items[i]
                kept += 1
        self.retired.length = kept

    cpdef reclaim(self, list commits, list readers, bint commit_left, bint reader_left):
        """Free what no one sees: not the metas' `commits`, nor `readers`, both as sorted epochs.

        What they hold is looked at again only once one of them has left, so that neither a long
        log nor an idle handle adds to the cost of a commit.
        """
        cdef Py_ssize_t i
        cdef Extent extent
        if commit_left:
            move_all(&self.kept, &self.pending)
        if reader_left:
            move_all(&self.held, &self.pending)
        reserve_extents(&self.kept, self.pending.length)
        reserve_extents(&self.held, self.pending.length)
        for i in range(self.pending.length):
            extent = self.pending.items[i]
            if is_seen(&extent, commits):
                append(&self.kept, extent)
            elif is_seen(&extent, readers):
                append(&self.held, extent)
            else:
                make_ready(self, extent.page, extent.count)
        self.pending.length = 0

    def follow(self, int64_t pages, bytes records not None):
        """Take on the records of other handles' commits. False, and no change, if it cannot."""
        cdef Py_ssize_t count = len(records) // <Py_ssize_t>sizeof(Extent), i
        cdef int64_t named = 0, known = self.pages, page
        cdef Extent record
        for i in range(count):
            named += record_at(records, i).count
        # What a transaction that was undone had taken is still to be recorded, as the log has it.
        if self.taken_count or named > MOST_FOLLOWED_PAGES or pages < self.pages:
            return False
        extend(self, pages)
        for i in range(count):
            record = record_at(records, i)
            for page in range(record.page, min(<int64_t>record.page + record.count, pages)):
                if record.born == PARTLY_USED:
                    self.unused[page] = record.freed
                    continue
                if self.unused:
                    self.unused.pop(page, None)
                if is_ready(self, page):
                    take_ready(self, page)
                elif record.born == IN_USE or not record.freed:  # the other handle has taken it
                    if not forget(&self.pending, page) and page < known:
                        forget(&self.kept, page) or forget(&self.held, page)
                if record.born != IN_USE:
                    append(&self.pending, Extent(page, 1, record.born, record.freed))
        return True

    def free_or_changed(self):
        """A byte for each page: whether it is ready, or the transaction has taken or freed it."""
        cdef bytearray result = bytearray(self.pages)
        cdef char* marks = result
        cdef int64_t page = next_with(self, 0, True), end
        cdef Py_ssize_t i
        while page < self.pages:
            end = next_with(self, page, False)
            memset(marks + page, 1, end - page)
            page = next_with(self, end, True)
        for i in range(<Py_ssize_t>self.taken_mask + 1 if self.taken_count else 0):
            marks[self.taken[i].page] = 1
        for i in range(self.retired.length):
            memset(marks + self.retired.items[i].page, 1, self.retired.items[i].count)
        return result

    def trim(self):
        """Stop counting the reusable pages at the end as part of the file."""
        while is_ready(self, self.pages - 1):
            self.pages -= 1
            take_ready(self, self.pages)

    cpdef bytes settle(self):
        """The records of all changes since the last call."""
        cdef Extents log = Extents(NULL, 0, 0)
        cdef Py_ssize_t count = 0, i
        cdef int64_t page
        try:
            reserve_extents(&log, self.taken_count + self.retired.length)
            reserve_extents(&self.pending, self.retired.length)
            if self.taken_count:
                for i in range(<Py_ssize_t>self.taken_mask + 1):
                    if 0 < self.taken[i].page < self.pages:
                        self.taken[count] = self.taken[i]
                        count += 1
                qsort(self.taken, count, sizeof(Extent), by_page)
            for i in range(count):
                page = self.taken[i].page
                append(&log, Extent(page, 1, 0 if is_ready(self, page) else IN_USE, 0))
            free(self.taken)
            self.taken = NULL
            self.taken_count = self.taken_mask = 0
            if self.unused_before:
                note_unused(self, &log, {change[1] for change in self.unused_before})
                self.unused_before = []
            if self.retired.length:
                qsort(self.retired.items, self.retired.length, sizeof(Extent), by_page)
            for i in range(self.retired.length):
                append(&log, self.retired.items[i])
            move_all(&self.retired, &self.pending)
            return as_bytes(&log)
        finally:
            free(log.items)

    def is_end_held(self):
        """Whether a reader needs the last page, so that moving others cannot shorten the file."""
        return any([
            self.held.items[i].page + self.held.items[i].count == self.pages
            for i in range(self.held.length)
        ])

    def pages_freed_by(self, uint64_t epoch):
        """Those that a meta page keeps, though the checkpoint of `epoch` has no use for them."""
        cdef int64_t count = 0
        cdef Py_ssize_t i
        for i in range(self.kept.length):
            if self.kept.items[i].freed <= epoch:
                count += self.kept.items[i].count
        return count

    def pages_needed_from(self, int64_t page):
        """Those from `page` on that are not ready."""
        cdef int64_t count = 0, end
        while (page := next_with(self, page, False)) < self.pages:
            end = next_with(self, page, True)
            count, page = count + end - page, end
        return count

    def free_ranges(self):
        """The free pages of a space that has only been read, for a check."""
        return [
            (self.pending.items[i].page, self.pending.items[i].count)
            for i in range(self.pending.length)
        ]

    def all_records(self):
        """Records of all free pages, which replace those so far. Settle first."""
        cdef Extents log = Extents(NULL, 0, 0)
        cdef int64_t page = next_with(self, 0, True), end
        try:
            while page < self.pages:
                end = next_with(self, page, False)
                append(&log, Extent(page, end - page, 0, 0))
                page = next_with(self, end, True)
            note_unused(self, &log, self.unused)
            waiting = as_bytes(&self.held) + as_bytes(&self.kept) + as_bytes(&self.pending)
            return as_bytes(&log) + waiting
        finally:
            free(log.items)


cdef inline bint is_ready(Space space, int64_t page) noexcept nogil:
    return space.ready[page >> 6] >> (page & 63) & 1


cdef inline void take_ready(Space space, int64_t page) noexcept nogil:
    space.ready[page >> 6] ^= <uint64_t>1 << (page & 63)
    space.ready_pages -= 1


cdef void make_ready(Space space, int64_t first, int64_t count) noexcept nogil:
    cdef int64_t page
    for page in range(first, min(first + count, space.pages)):
        if not is_ready(space, page):
            space.ready[page >> 6] |= <uint64_t>1 << (page & 63)
            space.ready_pages += 1
            space.pool.discard(page)
    space.lowest = min(space.lowest, first)
    space.missing_run = UINT32_MAX


cdef int extend(Space space, int64_t pages) except -1 nogil:
    cdef int64_t words = pages // 64 + 1
    if pages > <int64_t>UINT32_MAX:
        with gil:
            raise OSError(errno.EFBIG, f"a database holds at most {UINT32_MAX} pages")
    if words > space.words:
        resize(&space.ready, 2 * words * 8)
        memset(space.ready + space.words, 0, (2 * words - space.words) * 8)
        space.words = 2 * words
    space.pages = pages
    space.pool.most_pages = max(space.pool.most_pages, pages)
    return 0


cdef int64_t next_with(Space space, int64_t page, bint ready) noexcept nogil:
    """The first page from `page` on that is ready, or that is not; else the end of the file."""
    cdef uint64_t word
    while page < space.pages:
        word = (space.ready[page >> 6] if ready else ~space.ready[page >> 6]) >> (page & 63)
        if word:
            return min(page + lowest_bit(word), space.pages)
        page = (page | 63) + 1
    return space.pages


cdef int64_t find_run(Space space, int64_t count) noexcept nogil:
    if count > space.ready_pages or count >= space.missing_run:
        return -1
    cdef int64_t page = next_with(space, space.lowest, True), end
    space.lowest = page
    while page < space.pages:
        end = page + 1 if count == 1 else next_with(space, page, False)
        if end - page >= count:
            return page
        page = next_with(space, end, True)
    space.missing_run = count
    return -1


cdef void note_taken(Space space, uint32_t page, uint64_t born) noexcept nogil:
    cdef size_t slot = (page * <uint64_t>0x9E3779B97F4A7C15ULL >> 32) & space.taken_mask
    while space.taken[slot].page and space.taken[slot].page != page:
        slot = (slot + 1) & space.taken_mask
    space.taken_count += not space.taken[slot].page
    space.taken[slot] = Extent(page, 1, born, 0)


cdef int make_room(Space space, size_t more) except -1 nogil:
    cdef size_t slots = 16, i
    cdef size_t old_slots = space.taken_mask + 1 if space.taken != NULL else 0
    cdef Extent* old = space.taken
    cdef Extent* new = NULL
    if (space.taken_count + more) * 4 <= old_slots * 3:
        return 0
    while (space.taken_count + more) * 4 > slots * 3:
        slots *= 2
    resize(&new, slots * sizeof(Extent))
    memset(new, 0, slots * sizeof(Extent))
    space.taken, space.taken_mask, space.taken_count = new, slots - 1, 0
    for i in range(old_slots):
        if old[i].page:
            note_taken(space, old[i].page, old[i].born)
    free(old)
    return 0


cdef int note_unused(Space space, Extents* log, pages) except -1:
    for page in sorted(pages):
        if page in space.unused:
            append(log, Extent(page, 1, PARTLY_USED, space.unused[page]))
    return 0


cdef inline Extent record_at(bytes records, Py_ssize_t place) except *:
    cdef Extent record
    memcpy(&record, <char*>records + place * sizeof(Extent), sizeof(Extent))
    if record.page < FIRST_PAGE:
        corrupt(record.page, "the free list names this meta page")
    return record


cdef bint forget(Extents* extents, int64_t page) except -1:
    """Take the page out of the extent that has it, if any does."""
    cdef Extent* extent
    cdef Extent rest
    cdef Py_ssize_t i
    for i in range(extents.length - 1, -1, -1):
        extent = &extents.items[i]
        if 0 <= page - extent.page < extent.count:
            rest = extent[0]
            rest.page, rest.count = page + 1, extent.page + extent.count - page - 1
            extent.count = page - extent.page
            if not extent.count:
                extents.length -= 1
                extent[0] = extents.items[extents.length]
            if rest.count:
                append(extents, rest)
            return True
    return False


cdef int replay(Space space, bytes log) except -1:
    """Read the log from its end, taking each page's state from the first record met."""
    cdef bytearray marks = bytearray(space.pages)
    cdef char* seen = marks
    cdef Extent record
    cdef const char* unseen
    cdef int64_t page, end
    cdef Py_ssize_t i
    for i in range(len(log) // <Py_ssize_t>sizeof(Extent) - 1, -1, -1):
        record = record_at(log, i)
        page, end = record.page, min(<int64_t>record.page + record.count, space.pages)
        # A log may name the same large extent many times over.
        while page < end and (unseen := <char*>memchr(seen + page, 0, end - page)) != NULL:
            page = unseen - seen
            if record.born == PARTLY_USED:
                space.unused[page] = record.freed
            elif record.born != IN_USE:
                append(&space.pending, Extent(page, 1, record.born, record.freed))
            seen[page] = True
    return 0


cdef bint is_seen(const Extent* extent, list epochs) except -1:
    """It allocates nothing, so that no failure leaves a list of extents half compacted."""
    cdef Py_ssize_t low = 0, high = len(epochs), middle
    while low < high:
        middle = (low + high) // 2
        if <uint64_t>epochs[middle] < extent.born:
            low = middle + 1
        else:
            high = middle
    return low < len(epochs) and <uint64_t>epochs[low] < extent.freed


cdef int reserve_extents(Extents* extents, Py_ssize_t more) except -1 nogil:
    if extents.length + more > extents.room:
        resize(&extents.items, 2 * (extents.length + more) * sizeof(Extent))
        extents.room = 2 * (extents.length + more)
    return 0


cdef int append(Extents* extents, Extent extent) except -1 nogil:
    cdef Extent* last
    if extents.length:
        last = &extents.items[extents.length - 1]
        if last.born == extent.born and last.freed == extent.freed:
            if last.page + last.count == extent.page:
                last.count += extent.count
                return 0
    reserve_extents(extents, 1)
    extents.items[extents.length] = extent
    extents.length += 1
    return 0


cdef int move_all(Extents* source, Extents* target) except -1:
    cdef Py_ssize_t i
    reserve_extents(target, source.length)
    for i in range(source.length):
        append(target, source.items[i])
    source.length = 0
    return 0


cdef bytes as_bytes(const Extents* extents):
    return (<char*>extents.items)[:extents.length * sizeof(Extent)] if extents.length else b""


cdef int by_page(const void* a, const void* b) noexcept nogil:
    cdef uint32_t left = (<const Extent*>a).page, right = (<const Extent*>b).page
    return (left > right) - (left < right)
