# Builds decode.cpp on Linux, against the libtorch inside the torch that pip installed.
PYTHON ?= python
TORCH := $(shell $(PYTHON) -c "import torch; print(torch.__path__[0])")

decode: decode.cpp
	$(CXX) -std=c++20 -O1 $< -o $@ -isystem "$(TORCH)/include" \
		-L"$(TORCH)/lib" -Wl,-rpath,"$(TORCH)/lib" -ltorch_cpu -lc10
