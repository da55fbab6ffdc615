/* Starts a program on QEMU's mps2-an500 board. newlib's _start does the rest, and talks to the host by semihosting. */
#include <stdint.h>
#include <stdlib.h>

#define CPACR (*(volatile uint32_t *)0xE000ED88u)
#define FPU_ACCESS (0xFu << 20)
#define FAULTED 99

extern uint32_t __stack;
extern void _start(void);

static void reset(void)
{
    CPACR |= FPU_ACCESS;
    __asm__ volatile("dsb\n isb");
    _start();
}

static void fault(void)
{
    _Exit(FAULTED);
}

__attribute__((section(".vectors"), used)) static const struct {
    uint32_t *stack;
    void (*handlers[6])(void);
} vectors = {&__stack, {reset, fault, fault, fault, fault, fault}};
