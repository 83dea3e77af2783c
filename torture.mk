# The long trials. Each runs alone too, at any size: `make torture-power IMAGES=500 SEED=7`.

SEED ?= 0
IMAGES ?= 10000
FILES ?= 10000
KILLS ?= 200
# Tables that live through random changes of rows and columns, beside a model.
LIVES ?= 1400
# Workloads in which every call fails once. Seven in a row cover every kind of table.
WORKLOADS ?= 7
FUZZ_SECONDS ?= 1200
ROUNDS ?= 3

TRIALS := $(addprefix torture-,power damage log-damage kills model calls interrupts allocations)
.PHONY: torture $(TRIALS) torture-tests sanitize fuzz checked

torture: $(TRIALS) torture-tests sanitize fuzz

torture-power: COUNT = $(IMAGES)
torture-damage torture-log-damage: COUNT = $(FILES)
torture-kills: COUNT = $(KILLS)
torture-model: COUNT = $(LIVES)
torture-calls torture-allocations: COUNT = $(WORKLOADS)
torture-interrupts: COUNT = 1
$(TRIALS): torture-%: $(VENV)/with-test $(VENV)/compiled
	PYTHONPATH=engine:tools:tests $(BIN)/python -m faults $* $(COUNT) $(SEED)

# The tests with more seeds, and each seed on every kind of table.
torture-tests: $(VENV)/with-test $(VENV)/compiled
	UBTREE_TEST_ROUNDS=$(ROUNDS) $(BIN)/python -m pytest -q -n auto --dist worksteal $(PYTEST)

# A build with sanitizers and bounds checks, apart from the ordinary one and ahead of it on the path.
checked: $(VENV)/with-test
	UBTREE_CHECKED=1 $(BIN)/python setup.py --quiet build --build-lib build/checked/lib

# Python is not built with the sanitizer, so its library is preloaded; and the C++ one with it, or
# the first exception in Arrow or DuckDB would end the process. Python frees little at exit, so
# leaks are not looked for. An allocation above 4 GiB fails, and the fuzzer takes that for a fault.
CHECKED_PYTHON = PYTHONPATH=$(CURDIR)/build/checked/lib:$(CURDIR)/tests PYTHONMALLOC=malloc \
	LD_PRELOAD="$$($(CC) -print-file-name=libasan.so) $$($(CC) -print-file-name=libstdc++.so.6)" \
	ASAN_OPTIONS=detect_leaks=0:verify_asan_link_order=0:allocator_may_return_null=1:max_allocation_size_mb=4096:malloc_context_size=3 \
	UBSAN_OPTIONS=print_stacktrace=1 $(BIN)/python

# With --capture=sys, a sanitizer's last words reach the terminal.
sanitize: checked
	$(CHECKED_PYTHON) -m pytest -q -n auto --capture=sys $(PYTEST)

fuzz: checked
	$(CHECKED_PYTHON) -m faults fuzz $(FUZZ_SECONDS) $(SEED)
	$(CHECKED_PYTHON) -m faults log-fuzz $$(($(FUZZ_SECONDS) / 4)) $(SEED)
