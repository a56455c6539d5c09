/* SPDX-License-Identifier: GPL-2.0 */
#ifndef GATE_H
#define GATE_H

/* Returns 0. Entered eight bytes further on, it returns 1. */
int gate_answer(void);

#endif
