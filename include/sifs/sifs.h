/* libsifs: a sifs store as a map from keys to values. sifs(3) has an example.
 *
 * Keys. A key is a relative path, and its value is the content of the regular file that a mount of
 * the store shows there. Putting "a/b/c" makes the directories "a" and "a/b". A name between
 * slashes is up to 255 bytes, in any encoding; empty and "." names are ignored. Symbolic links are
 * never followed. Directories, links and devices are not keys, though they take up a name.
 *
 * Lifetimes. `ttl_ms` is how long a key lives after its last write. 0 gives it the default of the
 * nearest directory that has one, or else of the option "ttl", or else no limit. A key that has
 * expired is absent.
 *
 * Durability. A change is atomic, and once its call returns it survives the death of the process.
 * It survives power loss after sifs_sync or within a second; with the option "sync_writes", as soon
 * as its call returns.
 *
 * Errors. A function that returns int returns 0, or a negated errno value:
 *
 *     -ENOENT        no such key, or no such store
 *     -EINVAL        an empty key, ".." in a key, a link or device, a bad option or argument
 *     -ENAMETOOLONG  a name in the key is too long
 *     -EISDIR        the key names a directory
 *     -ENOTDIR       a parent of the key is not a directory
 *     -ENOSPC        the disk is full, or the store has reached "max_size"; deleting still works
 *     -EROFS         the store is open read-only, or a disk failure has made it so
 *     -EIO           stored bytes are damaged, or the disk failed
 *
 * or whatever else the system reports. On failure, and only then, `*message` is set to a sentence
 * that names the cause, which the caller frees with sifs_free. `message` may be NULL. Other results
 * are set on success only. The library never prints or exits, except that GLib aborts the process
 * if it cannot get a thread or a little memory.
 *
 * Threads. Any number of threads may use a store at once. A batch, writer, reader or iterator
 * belongs to one thread at a time. A store runs threads of its own, so a child of fork(2) must not
 * use its parent's. */
#ifndef SIFS_SIFS_H
#define SIFS_SIFS_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#ifdef __GNUC__
#pragma GCC visibility push(default)
#endif

/* The library's version, such as "1.0.0". */
const char *sifs_version(void);

/* Frees a value, text or message that the library handed over. NULL is ignored, as it is by every
 * function here that frees or closes. */
void sifs_free(void *memory);

/* Stores */

typedef struct sifs_store sifs_store;

enum {
    SIFS_CREATE = 1 << 0, /* make the store if its directory is absent or empty */
};

/* Opens the store in the directory `path`, recovering it after a crash. `options` is NULL or as for
 * `sifs mount -o`: "sync_writes,cache_size=256M", or "ro". A store is open in one place at a time:
 * if it is mounted or open elsewhere, this waits two seconds and then gives -EBUSY. A directory
 * that holds other things gives -ENOTEMPTY, and is left as it is. */
int sifs_open(const char *path, unsigned flags, const char *options, sifs_store **store,
              char **message);

/* Syncs the store and frees it, even on failure. Its writers, readers and iterators must be gone,
 * and no other call on it may be running. */
int sifs_close(sifs_store *store, char **message);

/* Removes a store that is not open. Only its own files are removed. Of `options`, which may be
 * NULL, "index_dir" counts. */
int sifs_destroy(const char *path, const char *options, char **message);

/* Returns once every change made before the call is on disk. */
int sifs_sync(sifs_store *store, char **message);

/* Removes everything, as one durable step. Open writers and readers then give -ESTALE. */
int sifs_clear(sifs_store *store, char **message);

/* Removes now the keys that have expired, which otherwise happens unasked. `listener`, which may be
 * NULL, hears each one, on the calling thread. */
typedef void (*sifs_listener)(void *data, const char *key);
int sifs_purge(sifs_store *store, sifs_listener listener, void *data, char **message);

/* Keys */

typedef struct {
    uint64_t size;        /* of the value, in bytes */
    int64_t modified_ms;  /* since 1970 */
    int64_t expires_ms;   /* since 1970; 0 for never */
    uint64_t reserved[5]; /* zeros; later versions take new members from here */
} sifs_info;

/* Sets a key, in place of any file that has its name. The value may be empty, and of any size. */
int sifs_put(sifs_store *store, const char *key, const void *value, size_t size, int64_t ttl_ms,
             char **message);

/* Gives the value, which the caller frees with sifs_free. A NUL follows its `size` bytes. -ENOMEM
 * if it does not fit in memory: use a reader. */
int sifs_get(sifs_store *store, const char *key, void **value, size_t *size, char **message);

/* Describes a key without reading its value. With `info` NULL, it tells whether the key exists. */
int sifs_stat(sifs_store *store, const char *key, sifs_info *info, char **message);

/* Removes a key, or any other file, or an empty directory. Its parents stay. */
int sifs_delete(sifs_store *store, const char *key, char **message);

/* Changes the lifetime of a key, or a directory's default for new keys below it. 0 clears it. */
int sifs_set_ttl(sifs_store *store, const char *key, int64_t ttl_ms, char **message);

/* Counts the keys that start with `prefix`, which may be NULL, by walking the index. */
int sifs_count(sifs_store *store, const char *prefix, uint64_t *count, char **message);

/* Tells where the key's record lies and what state it is in, even if it is deleted, expired or
 * damaged. The text is for people, and may change. The caller frees it with sifs_free. */
int sifs_inspect(sifs_store *store, const char *key, char **text, char **message);

/* Batches: changes to several keys that happen in order, and all or not at all */

typedef struct sifs_batch sifs_batch;

sifs_batch *sifs_batch_new(void);
void sifs_batch_free(sifs_batch *batch);

/* These copy their arguments. A batch holds up to 128 MiB: more gives -EFBIG. A call that fails
 * leaves the batch as it was. Deleting an absent key is no error. */
int sifs_batch_put(sifs_batch *batch, const char *key, const void *value, size_t size,
                   int64_t ttl_ms, char **message);
int sifs_batch_delete(sifs_batch *batch, const char *key, char **message);

/* Makes the changes. The batch keeps them, and may be applied again. */
int sifs_apply(sifs_store *store, sifs_batch *batch, char **message);

/* Writers: a value given piece by piece, in bounded memory */

typedef struct sifs_writer sifs_writer;

/* The key stays as it is until the commit. */
int sifs_writer_open(sifs_store *store, const char *key, int64_t ttl_ms, sifs_writer **writer,
                     char **message);

/* Appends to the value. After a failure, later writes and the commit fail in the same way. */
int sifs_writer_write(sifs_writer *writer, const void *bytes, size_t size, char **message);

/* Sets the key, as sifs_put does, and frees the writer, even on failure. */
int sifs_writer_commit(sifs_writer *writer, char **message);

/* Frees the writer, and what it has written. */
void sifs_writer_abort(sifs_writer *writer);

/* Readers: a value read piece by piece */

typedef struct sifs_reader sifs_reader;

/* The reader keeps the value it opened, even if the key is then replaced, deleted or expires.
 * `info` may be NULL. */
int sifs_reader_open(sifs_store *store, const char *key, sifs_reader **reader, sifs_info *info,
                     char **message);

/* Reads from `offset`. `count` is less than `size` only at the end of the value. */
int sifs_reader_read(sifs_reader *reader, void *buffer, size_t size, uint64_t offset, size_t *count,
                     char **message);
void sifs_reader_close(sifs_reader *reader);

/* Iterators: keys in byte order of their names, directory by directory
 *
 * The store may change meanwhile, from any thread. A key that is there throughout is seen exactly
 * once. */

typedef struct sifs_iterator sifs_iterator;

/* What to fetch beside each key. Keys alone come from the index, and are the fastest. */
enum {
    SIFS_FETCH_INFO = 1 << 0,
    SIFS_FETCH_VALUE = 1 << 1, /* and the info */
};

/* Only the library makes these, so later versions may add members at the end. */
typedef struct {
    const char *key;
    const void *value; /* info.size bytes and a NUL; NULL unless it was fetched */
    sifs_info info;    /* zeros unless it was fetched */
} sifs_entry;

/* Returns 0 to skip a key before anything is fetched for it. It may call the store. */
typedef int (*sifs_filter)(void *data, const char *key);

/* Over the keys that start with `prefix`, as text: "a/b" covers "a/b/c" and "a/bc". `prefix` and
 * `filter` may be NULL. */
int sifs_iterator_open(sifs_store *store, const char *prefix, unsigned fetch, sifs_filter filter,
                       void *data, sifs_iterator **iterator, char **message);

/* Sets `entry` to the next one, valid until the next call, or to NULL at the end. If a key cannot
 * be fetched, the call fails and the next one goes on after that key. */
int sifs_iterator_next(sifs_iterator *iterator, const sifs_entry **entry, char **message);
void sifs_iterator_close(sifs_iterator *iterator);

#ifdef __GNUC__
#pragma GCC visibility pop
#endif

#ifdef __cplusplus
}
#endif

#endif
