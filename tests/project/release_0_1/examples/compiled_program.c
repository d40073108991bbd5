/* An SIR epidemic in a town of 10,000. It reads one request on standard input and prints weekly cases as JSON. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { PEOPLE = 10000, FIRST_CASES = 10, WEEKS = 12, STEPS_A_DAY = 10 };

/* Enough for flat names such as these. A larger model would use a JSON library. */
static double number(const char *request, const char *quoted_name) {
    const char *found = strstr(request, quoted_name);
    if (!found) {
        fprintf(stderr, "the request has no %s\n", quoted_name);
        exit(1);
    }
    return strtod(strchr(found, ':') + 1, NULL);
}

int main(void) {
    static char request[65536];
    if (!fgets(request, sizeof request, stdin)) return 1;
    double recovery = 1 / number(request, "\"infectious_days\"") / STEPS_A_DAY;
    double contact = number(request, "\"r0\"") * recovery;

    double susceptible = PEOPLE - FIRST_CASES, infectious = FIRST_CASES;
    puts("Lines before the last one are ignored.");
    printf("{\"cases\": [");
    for (int week = 0; week < WEEKS; week++) {
        double before = susceptible;
        for (int step = 0; step < 7 * STEPS_A_DAY; step++) {
            double infected = contact * infectious * susceptible / PEOPLE;
            susceptible -= infected;
            infectious += infected - recovery * infectious;
        }
        printf("%s%.17g", week ? ", " : "", before - susceptible);
    }
    puts("]}");
    return 0;
}
