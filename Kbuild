# SPDX-License-Identifier: GPL-2.0
obj-m := atomik.o
atomik-y := module/atomik.o
