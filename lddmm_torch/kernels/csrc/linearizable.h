// A function of the unknowns that can apply its Jacobian.
#pragma once
#include "team.h"

// An evaluation leaves its derivatives in a record, which the caller owns. J and its transpose are sums over it.
struct Linearizable {
    Team team;
    Index inputs, outputs, record_bytes, bits;
    std::vector<Buffer<char>> work_space;  // of CG; fresh memory would cost a page fault for each page

    virtual ~Linearizable() = default;
    virtual void evaluate(char *record, const void *x, void *y) = 0;
    virtual void apply(char *record, const void *x, void *y) = 0;
    virtual void transpose(char *record, const void *y, void *x) = 0;
};

constexpr Index RECORD_ALIGNMENT = 128;
