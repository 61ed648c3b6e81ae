include nss/common.mk

NSS_SOURCES := $(SHIM_SOURCES) nss/entries.c nss/lookup.c nss/module.c

all: $(BUILD)/libnss_sidbridge.so.2

$(BUILD)/libnss_sidbridge.so.2: $(NSS_SOURCES) $(SHIM_HEADERS)
	@mkdir -p $(@D)
	$(CC) $(SHIM_FLAGS) $(LDFLAGS) -Wl,-soname,$(@F) -o $@ $(NSS_SOURCES)
