/* A GenTL producer with one camera, which is a set of files in this library's own folder:
 *
 *   device.xml, module.xml   descriptions of the camera and of the transport's modules
 *   vendor, model, serial    text
 *   state                    `struct State`, mapped here and by the program that plays the camera
 *   writes                   the address of every register write, appended
 *   A-N.frame                frame N of acquisition A: `struct Header`, then the pixels
 *
 * It has no threads and no sockets, and neither side ever waits for the other.
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <fcntl.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <unistd.h>

enum { OK = 0, NOT_IMPLEMENTED = -1003, IN_USE = -1004, ACCESS_DENIED = -1005, IO = -1010,
       TIMEOUT = -1011, NOT_AVAILABLE = -1014, BAD_ADDRESS = -1015, TOO_SMALL = -1016,
       EXHAUSTED = -1020 };
enum { STRING = 1, INT32 = 5, UINT64 = 8, POINTER = 10, BOOL8 = 11, SIZE = 12 };
enum { REGISTERS = 0x20000, MAX_BUFFERS = 4096, PATH_LENGTH = 4096 };
enum { INCOMPLETE = 1, HAS_TICKS = 2, HAS_NANOSECONDS = 4 }; /* flags of a frame */
enum { SILENT = 1, FAILING = 2 };                            /* ways to be gone */

struct State {
    volatile uint64_t acquisition, acquiring, offered, gone;
    uint64_t start_address, stop_address, width_address, height_address, padding;
    uint8_t registers[REGISTERS];
    uint8_t stuck[REGISTERS]; /* bytes that ignore writes */
};
struct Header { uint64_t id, ticks, nanoseconds, flags, width, height, format; };
struct Buffer { void *base, *user; size_t size, filled; struct Header header; };

/* A module's handle is the address of its name. */
static char SYSTEM[] = "System", INTERFACE[] = "Interface", DEVICE[] = "LocalDevice",
            REMOTE[] = "Device", STREAM[] = "Stream", EVENT[] = "Event";
static struct State *state;
static int state_file = -1, system_open, grabbing, last_error;
static struct Buffer *queue[MAX_BUFFERS];
static uint64_t dequeued, taken;

static int fail(int code) { return last_error = code; }

static const char *beside(const char *name) {
    static char path[PATH_LENGTH];
    Dl_info library;
    dladdr(SYSTEM, &library);
    int folder = (int)(strrchr(library.dli_fname, '/') - library.dli_fname);
    snprintf(path, sizeof path, "%.*s/%s", folder, library.dli_fname, name);
    return path;
}

/* Every query ends in these three: with no room given, it asks only for the size. */
#define ANSWER int32_t *type, void *out, size_t *size
#define TEXT(value) answer(STRING, value, strlen(value) + 1, type, out, size)
#define NUMBER(kind, ctype, value) answer(kind, &(ctype){value}, sizeof(ctype), type, out, size)

static int answer(int kind, const void *value, size_t length, ANSWER) {
    if (type) *type = kind;
    if (out && *size < length) return fail(TOO_SMALL);
    if (out) memcpy(out, value, length);
    *size = length;
    return OK;
}

static int file_text(const char *name, ANSWER) {
    char text[256] = "";
    FILE *file = fopen(beside(name), "r");
    if (!file) return fail(IO);
    text[fread(text, 1, sizeof text - 1, file)] = 0;
    fclose(file);
    return TEXT(text);
}

static size_t big_endian(uint64_t address) {
    const uint8_t *byte = state->registers + address;
    return (size_t)byte[0] << 24 | byte[1] << 16 | byte[2] << 8 | byte[3];
}

/* Library and ports */

int GCInitLib(void) { return OK; }
int GCCloseLib(void) { return OK; }
int GCGetInfo(int32_t what, ANSWER) {
    if (what == 8) return NUMBER(INT32, int32_t, 0); /* ASCII */
    return what < 8 ? TEXT(what == 4 ? "Custom" : "coatwave") : fail(NOT_AVAILABLE);
}
int GCGetLastError(int32_t *code, char *out, size_t *size) {
    int32_t *type = NULL;
    *code = last_error;
    return TEXT(last_error == IO ? "the camera does not answer" : "refused by the producer");
}
int GCGetPortInfo(char *port, int32_t what, ANSWER) {
    if (what >= 5 && what <= 10) return NUMBER(BOOL8, uint8_t, what >= 6 && what <= 8);
    return TEXT(port);
}
int GCGetNumPortURLs(void *port, uint32_t *count) { *count = 1; return OK; }
int GCGetPortURLInfo(char *port, uint32_t index, int32_t what, ANSWER) {
    char url[PATH_LENGTH + 8];
    if (what != 0) return fail(NOT_AVAILABLE);
    snprintf(url, sizeof url, "file://%s", beside(port == REMOTE ? "device.xml" : "module.xml"));
    return TEXT(url);
}

static int reachable(char *port, uint64_t address, size_t size) {
    if (port != REMOTE || !state || address + size > REGISTERS) return fail(BAD_ADDRESS);
    return state->gone ? fail(IO) : OK;
}
int GCReadPort(char *port, uint64_t address, void *out, size_t *size) {
    if (reachable(port, address, *size) != OK) return last_error;
    memcpy(out, state->registers + address, *size);
    return OK;
}
int GCWritePort(char *port, uint64_t address, const uint8_t *bytes, size_t *size) {
    if (reachable(port, address, *size) != OK) return last_error;
    for (size_t i = 0; i < *size; i++)
        if (!state->stuck[address + i]) state->registers[address + i] = bytes[i];
    FILE *writes = fopen(beside("writes"), "ab");
    if (!writes) return fail(IO);
    fwrite(&address, sizeof address, 1, writes);
    fclose(writes);
    if (address == state->stop_address) state->acquiring = 0;
    if (address == state->start_address) {
        taken = 0;
        state->acquisition++;
        __sync_synchronize();
        state->acquiring = 1;
    }
    return OK;
}
int GCRegisterEvent(char *module, int32_t kind, void **event) {
    if (module != STREAM || kind != 1) return fail(NOT_IMPLEMENTED); /* new buffers only */
    *event = EVENT;
    return OK;
}
int GCUnregisterEvent(void *module, int32_t kind) { return OK; }

/* System and interface */

int TLOpen(void **system) {
    if (system_open) return fail(IN_USE);
    system_open = 1;
    *system = SYSTEM;
    return OK;
}
int TLClose(void *system) { system_open = 0; return OK; }
int TLGetInfo(void *system, int32_t what, ANSWER) { return GCGetInfo(what, type, out, size); }
int TLUpdateInterfaceList(void *system, uint8_t *changed, uint64_t timeout) { return OK; }
int TLGetNumInterfaces(void *system, uint32_t *count) { *count = 1; return OK; }
int TLGetInterfaceID(void *system, uint32_t index, char *out, size_t *size) {
    int32_t *type = NULL;
    return TEXT(INTERFACE);
}
int TLOpenInterface(void *system, const char *id, void **face) { *face = INTERFACE; return OK; }
int IFClose(void *face) { return OK; }
int IFGetInfo(void *face, int32_t what, ANSWER) { return TEXT(what == 2 ? "Custom" : INTERFACE); }
int IFUpdateDeviceList(void *face, uint8_t *changed, uint64_t timeout) { return OK; }
int IFGetNumDevices(void *face, uint32_t *count) {
    *count = access(beside("serial"), R_OK) == 0;
    return OK;
}
int IFGetDeviceID(void *face, uint32_t index, char *out, size_t *size) {
    int32_t *type = NULL;
    return TEXT(DEVICE);
}

/* Device */

int DevGetInfo(void *device, int32_t what, ANSWER) {
    switch (what) {
    case 0: return TEXT(DEVICE);
    case 1: return file_text("vendor", type, out, size);
    case 2: case 4: return file_text("model", type, out, size);
    case 3: return TEXT("Custom");
    case 5: return NUMBER(INT32, int32_t, 1); /* may be read and written */
    case 7: return file_text("serial", type, out, size);
    default: return fail(NOT_AVAILABLE);
    }
}
int IFGetDeviceInfo(void *face, const char *id, int32_t what, ANSWER) {
    return DevGetInfo(DEVICE, what, type, out, size);
}
int IFOpenDevice(void *face, const char *id, int32_t access, void **device) {
    int file = open(beside("state"), O_RDWR | O_CLOEXEC);
    if (file < 0) return fail(IO);
    /* The lock ends with this process, which tells the camera that its reader has died.
     * The camera holds it for an instant to find that out, hence the retries. */
    for (int tries = 0; flock(file, LOCK_EX | LOCK_NB) != 0; tries++) {
        if (tries == 50) return close(file), fail(ACCESS_DENIED);
        usleep(2000);
    }
    void *mapped = mmap(NULL, sizeof *state, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
    if (mapped == MAP_FAILED) return close(file), fail(IO);
    state = mapped;
    state_file = file;
    state->acquiring = state->offered = dequeued = 0;
    *device = DEVICE;
    return OK;
}
int DevClose(void *device) {
    if (!state) return OK;
    state->acquiring = 0;
    munmap(state, sizeof *state);
    close(state_file);
    state = NULL;
    return OK;
}
int DevGetPort(void *device, void **port) { *port = REMOTE; return OK; }
int DevGetNumDataStreams(void *device, uint32_t *count) { *count = 1; return OK; }
int DevGetDataStreamID(void *device, uint32_t index, char *out, size_t *size) {
    int32_t *type = NULL;
    return TEXT(STREAM);
}
int DevOpenDataStream(void *device, const char *id, void **stream) { *stream = STREAM; return OK; }

/* Stream */

int DSClose(void *stream) { grabbing = 0; return OK; }
int DSGetInfo(void *stream, int32_t what, ANSWER) {
    size_t row = 2 * big_endian(state->width_address) + state->padding;
    switch (what) {
    case 0: return TEXT(STREAM);
    case 7: return NUMBER(SIZE, size_t, row * big_endian(state->height_address));
    case 8: return NUMBER(BOOL8, uint8_t, grabbing);
    case 9: return NUMBER(BOOL8, uint8_t, 1); /* the stream knows the payload's size */
    case 10: return TEXT("Custom");
    case 12: return NUMBER(SIZE, size_t, 1); /* fewest buffers */
    default: return fail(NOT_AVAILABLE);
    }
}
int DSAnnounceBuffer(void *stream, void *base, size_t size, void *user, struct Buffer **buffer) {
    if (!(*buffer = malloc(sizeof **buffer))) return fail(EXHAUSTED);
    **buffer = (struct Buffer){.base = base, .user = user, .size = size};
    return OK;
}
int DSRevokeBuffer(void *stream, struct Buffer *buffer, void **base, void **user) {
    if (base) *base = buffer->base;
    if (user) *user = buffer->user;
    free(buffer);
    return OK;
}
int DSQueueBuffer(void *stream, struct Buffer *buffer) {
    if (state->offered - dequeued == MAX_BUFFERS) return fail(EXHAUSTED);
    queue[state->offered % MAX_BUFFERS] = buffer;
    state->offered++;
    return OK;
}
int DSFlushQueue(void *stream, int32_t how) { state->offered = dequeued = 0; return OK; }
int DSStartAcquisition(void *stream, int32_t flags, uint64_t count) { grabbing = 1; return OK; }
int DSStopAcquisition(void *stream, int32_t flags) { grabbing = 0; return OK; }
int DSGetBufferInfo(void *stream, struct Buffer *buffer, int32_t what, ANSWER) {
    const struct Header *header = &buffer->header;
    switch (what) {
    case 0: return NUMBER(POINTER, void *, buffer->base);
    case 1: return NUMBER(SIZE, size_t, buffer->size);
    case 2: return NUMBER(POINTER, void *, buffer->user);
    case 3:
        if (!(header->flags & HAS_TICKS)) break;
        return NUMBER(UINT64, uint64_t, header->ticks);
    case 7: return NUMBER(BOOL8, uint8_t, header->flags & INCOMPLETE);
    case 8: return TEXT("Custom");
    case 9: return NUMBER(SIZE, size_t, buffer->filled);
    case 10: return NUMBER(SIZE, size_t, header->width);
    case 11: return NUMBER(SIZE, size_t, header->height);
    case 14: return NUMBER(SIZE, size_t, state->padding);
    case 16: return NUMBER(UINT64, uint64_t, header->id);
    case 19: return NUMBER(SIZE, size_t, 1); /* an image */
    case 20: return NUMBER(UINT64, uint64_t, header->format);
    case 28:
        if (!(header->flags & HAS_NANOSECONDS)) break;
        return NUMBER(UINT64, uint64_t, header->nanoseconds);
    }
    return fail(NOT_AVAILABLE);
}

/* The event of a new buffer */

static struct Buffer *take_frame(void) {
    char name[64];
    if (!grabbing || state->gone || dequeued == state->offered) return NULL;
    snprintf(name, sizeof name, "%llu-%llu.frame", (unsigned long long)state->acquisition,
             (unsigned long long)taken);
    FILE *file = fopen(beside(name), "rb");
    if (!file) return NULL;
    struct Buffer *buffer = NULL;
    if (unlink(beside(name)) == 0) { /* or else the camera took it back */
        buffer = queue[dequeued++ % MAX_BUFFERS];
        taken++;
        if (fread(&buffer->header, sizeof buffer->header, 1, file) != 1)
            buffer->header.flags = INCOMPLETE;
        buffer->filled = fread(buffer->base, 1, buffer->size, file);
    }
    fclose(file);
    return buffer;
}
int EventGetData(void *event, void *out, size_t *size, uint64_t milliseconds) {
    struct Buffer *buffer;
    if (state->gone == FAILING) return fail(IO);
    for (uint64_t waited = 0; !(buffer = take_frame()); waited++) {
        if (waited / 2 >= milliseconds) return fail(TIMEOUT);
        usleep(500);
    }
    void *data[] = {buffer, buffer->user};
    return answer(0, data, sizeof data, NULL, out, size);
}
int EventGetInfo(void *event, int32_t what, ANSWER) {
    if (what == 0) return NUMBER(INT32, int32_t, 1);
    return what >= 3 ? NUMBER(SIZE, size_t, 2 * sizeof(void *)) : fail(NOT_AVAILABLE);
}
int EventFlush(void *event) { return OK; }

/* The rest of GenTL. The library that loads a producer prints a line for each that is missing. */

#define UNUSED(name) int name(void) { return fail(NOT_IMPLEMENTED); }
UNUSED(GCGetPortURL) UNUSED(GCReadPortStacked) UNUSED(GCWritePortStacked)
UNUSED(TLGetInterfaceInfo) UNUSED(IFGetParentTL) UNUSED(DevGetParentIF) UNUSED(DSGetParentDev)
UNUSED(DSAllocAndAnnounceBuffer) UNUSED(DSAnnounceCompositeBuffer) UNUSED(DSGetBufferID)
UNUSED(DSGetBufferChunkData) UNUSED(DSGetNumBufferParts) UNUSED(DSGetBufferPartInfo)
UNUSED(DSGetNumFlows) UNUSED(DSGetFlowInfo) UNUSED(DSGetNumBufferSegments)
UNUSED(DSGetBufferSegmentInfo) UNUSED(EventGetDataInfo) UNUSED(EventKill)
