# SPDX-License-Identifier: GPL-2.0

obj-y			+= boot.o failure.o hole.o jump-label.o keys.o setter.o sites.o user-exit.o
obj-$(CONFIG_XOMVISOR_CONTEXT) += first-stacks.o mac.o resume.o stacks.o
obj-$(CONFIG_XOMVISOR_POINTERS) += statics.o
obj-$(CONFIG_MODULES)	+= module.o
obj-$(CONFIG_SYSFS)	+= sysfs.o
