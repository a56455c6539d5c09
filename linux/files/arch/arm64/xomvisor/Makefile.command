# SPDX-License-Identifier: GPL-2.0
#
# The xomvisor command. `xomvisor kernel build` leaves a copy in the build tree,
# so that out-of-tree modules need no setting.
XOMVISOR ?= $(firstword $(wildcard $(objtree)/xomvisor-cc/*) xomvisor)
