# SPDX-License-Identifier: GPL-2.0

obj-y			+= boot.o hole.o jump-label.o keys.o setter.o sites.o user-exit.o
obj-$(CONFIG_MODULES)	+= module.o
obj-$(CONFIG_SYSFS)	+= sysfs.o
