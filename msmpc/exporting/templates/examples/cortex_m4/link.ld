/* The memory of an STM32F407, or more if the controller needs it. Change it to your part's. */
MEMORY {
    FLASH (rx) : ORIGIN = 0x08000000, LENGTH = {{ [1024, (cost.flash + cost.code) // 1024] | max }}K
    RAM (rw)   : ORIGIN = 0x20000000, LENGTH = {{ [128, cost.ram // 1024 + 4] | max }}K
}

ENTRY(on_reset)

SECTIONS {
    .text : { KEEP(*(.vectors)) *(.text*) *(.rodata*) . = ALIGN(4); } > FLASH
    .ARM.exidx : { *(.ARM.exidx*) } > FLASH
    .data : ALIGN(4) { data_start = .; *(.data*) . = ALIGN(4); data_end = .; } > RAM AT > FLASH
    .bss : ALIGN(4) { bss_start = .; *(.bss*) *(COMMON) . = ALIGN(4); bss_end = .; } > RAM
}

data_image = LOADADDR(.data);
stack_top = ORIGIN(RAM) + LENGTH(RAM);
ASSERT(stack_top - bss_end >= {{ cost.stack }}, "there is too little RAM left for the stack")
