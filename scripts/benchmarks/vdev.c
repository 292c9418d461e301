/* Preloaded into a DPDK program that names its port by PCI address, to run it on a virtual device.
 * VDEV_EAL holds the EAL's whole command line, and the program's port becomes the first one. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

int rte_eal_init(int argc, char **argv)
{
    static char *words[64];
    int (*init)(int, char **) = dlsym(RTLD_NEXT, "rte_eal_init");
    const char *line = getenv("VDEV_EAL");
    if (init == NULL || line == NULL || argc < 1)
        return -1;
    int count = 0;
    words[count++] = argv[0];
    for (char *word = strtok(strdup(line), " "); word != NULL && count < 63; word = strtok(NULL, " "))
        words[count++] = word;
    return init(count, words);
}

int rte_eth_dev_get_port_by_name(const char *name, uint16_t *port)
{
    int (*look_up)(const char *, uint16_t *) = dlsym(RTLD_NEXT, "rte_eth_dev_get_port_by_name");
    if (strcmp(name, "0000:00:00.0") != 0)
        return look_up(name, port);
    *port = 0;
    return 0;
}
