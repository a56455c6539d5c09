# SPDX-License-Identifier: GPL-2.0

obj-y			+= boot.o hole.o keys.o setter.o user-exit.o
obj-$(CONFIG_SYSFS)	+= sysfs.o
