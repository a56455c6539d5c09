/* SPDX-License-Identifier: GPL-2.0 */
#ifndef LINKING_H
#define LINKING_H

/* Nothing defines it. */
int linking_absent(void);
#pragma weak linking_absent

int *linking_address(void);

#endif
