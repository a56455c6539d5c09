# SPDX-License-Identifier: GPL-2.0

obj-y			+= boot.o boot-record.o cause.o chosen.o clock.o failure.o halt.o hole.o
obj-y			+= jump-label.o keys.o log.o refused-dma.o report.o setter.o sites.o
obj-y			+= user-exit.o vectors.o
obj-$(CONFIG_EFI)	+= efi-variables.o no-efi-calls.o
obj-$(CONFIG_XOMVISOR_CONTEXT) += first-stacks.o fix-ups.o mac.o new-task.o resume.o stacks.o
obj-$(CONFIG_XOMVISOR_ACCESSORS) += statics.o
obj-$(CONFIG_XOMVISOR_BRANCHES) += calls.o relocations.o sign-for-module.o
obj-$(CONFIG_MODULES)	+= link.o link-step.o manifest.o module.o verdict.o window.o
obj-$(CONFIG_SYSFS)	+= sysfs.o

$(obj)/boot-record.o: $(addprefix include/generated/xomvisor-, approver.bin terms.bin)
