/* Rows on their way back through many stages, each an envelope and then products with tiles.
 *
 * A strip of rows goes all the way before the next begins. Every neuron has a line in a buffer,
 * with one number for each row of the strip, and a mark if that line is not all zeros. Only marked
 * lines take any work, so a row costs as much as its receptive field. A strip is of one image, and
 * no product goes to the neurons that are dead there. The buffer and the marks are zero before and
 * after. T is the type of a number, and V how many make a vector.
 */
#include <string.h>

typedef long long Size;
typedef __typeof__(__builtin_choose_expr(sizeof(T) == 4, 0, 0ll)) Bits;
typedef T Vector __attribute__((vector_size(V * sizeof(T)), aligned(sizeof(T)), may_alias));
typedef Bits Mask __attribute__((vector_size(V * sizeof(T)), aligned(sizeof(T)), may_alias));

#define STRIP (3 * V)
#define LARGEST_TILE 32
#define INLINE static inline __attribute__((always_inline))

typedef union { Vector vectors[3]; T numbers[STRIP]; } Line;
typedef struct { Size start, tiles, most_outputs, most_inputs; } Link;
typedef struct { Size start, count, links, width, in_a_tile; } Stage;
/* Each stage follows, the last first, and after it its links. */
typedef struct { Size rows, stages, lines, kept; } Shape;

/* The rows of one tile share their lines. */
static void enter(const Stage *s, const T *values, const Size *numbers, const Size *rows,
                  Size count, Line *lines, char *marks) {
  const Size width = s->width, size = s->in_a_tile;
  const T *starts[STRIP];
  for (Size j = 0; j < count; j++) starts[j] = values + rows[j] * width;
  for (Size first = 0, end = 0; first < count; first = end) {
    const Size *own = numbers + rows[first] / size * width, last = rows[first] / size * size + size;
    while (end < count && rows[end] < last) end++;
    for (Size k = 0; k < width; k++) {
      if (own[k] < 0) continue;
      T *line = lines[own[k]].numbers;
      for (Size j = first; j < end; j++) line[j] += starts[j][k];
      marks[own[k]] = 1;
    }
  }
}

/* Lists the marked lines, and returns their count. */
static Size marked(const char *marks, Size count, int *found) {
  Size used = 0;
  for (Size start = 0; start < count; start += 8) {
    unsigned long long eight = 1;
    if (start + 8 <= count) memcpy(&eight, marks + start, 8);
    for (Size k = start; eight && k < start + 8 && k < count; k++) found[used] = k, used += marks[k];
  }
  return used;
}

/* The table has each neuron's slope and spread, and its gaps on the two sides. */
static void envelope(const T *table, const int *found, Size used, Line *lines, Line *losses) {
  const Mask no_sign = ~(Mask)-(Vector){0};
  Vector lost[2][3] = {0};
  for (Size k = 0; k < used; k++) {
    const T *own = table + 4 * found[k];
    #pragma GCC unroll 3
    for (int j = 0; j < 3; j++) {
      Vector *weight = lines[found[k]].vectors + j;
      const Vector size = (Vector)((Mask)*weight & no_sign);
      *weight = *weight * own[0] - size * own[1];
      lost[0][j] += size * own[2];
      lost[1][j] += size * own[3];
    }
  }
  for (int side = 0; side < 2; side++)
    for (int j = 0; j < 3; j++) losses[side].vectors[j] += lost[side][j];
}

/* The columns of a tile's entries that are named, times the lines that it reads. */
INLINE void add_lines(const Line *const *read, const T *const *entries, Size reads,
                      const int *columns, const int *written, Line *lines, char *marks,
                      const int count) {
  Vector sums[4][3] = {0};
  Size at[4];
  for (int i = 0; i < count; i++) at[i] = columns[i];
  for (Size k = 0; k < reads; k++) {
    const Vector *in = read[k]->vectors;
    #pragma GCC unroll 4
    for (int i = 0; i < count; i++) {
      #pragma GCC unroll 3
      for (int j = 0; j < 3; j++) sums[i][j] += entries[k][at[i]] * in[j];
    }
  }
  #pragma GCC unroll 4
  for (int i = 0; i < count; i++) {
    const int line = written[at[i]];
    #pragma GCC unroll 3
    for (int j = 0; j < 3; j++) lines[line].vectors[j] += sums[i][j];
    marks[line] = 1;
  }
}

/* The tensors are those of the tiles: entries, outputs, their counts, inputs and their counts. */
static void transposed(const Link *link, void *const *tensors, const Line *from,
                       const char *is_read, const char *is_live, Line *lines, char *marks,
                       int *columns) {
  const Size area = link->most_outputs * link->most_inputs;
  const int *output_counts = tensors[2], *input_counts = tensors[4];
  for (Size tile = 0; tile < link->tiles; tile++) {
    const int *outputs = (const int *)tensors[1] + tile * link->most_outputs;
    const int *inputs = (const int *)tensors[3] + tile * link->most_inputs;
    const Line *read[LARGEST_TILE + 1];
    const T *entries[LARGEST_TILE + 1];
    Size reads = 0, writes = 0, at = 0, any = 0;
    for (Size k = 0; k < output_counts[tile]; k++) any |= is_read[outputs[k]];
    if (!any) continue;
    for (Size k = 0; k < output_counts[tile]; k++) {
      read[reads] = from + outputs[k];
      entries[reads] = (const T *)tensors[0] + tile * area + k * link->most_inputs;
      reads += is_read[outputs[k]];
    }
    for (Size k = 0; k < input_counts[tile]; k++) columns[writes] = k, writes += is_live[inputs[k]];
#define LINES(n) add_lines(read, entries, reads, columns + at, inputs, lines, marks, n)
    for (; at + 4 <= writes; at += 4) {
      /* A tile's lines are too short for the processor to see the next one's coming. */
      for (Size k = at / 4 % 4; k < reads; k += 4)
        __builtin_prefetch(entries[k] + area + columns[at], 0, 2);
      LINES(4);
    }
    if (writes - at == 3) LINES(3);
    if (writes - at == 2) LINES(2);
    if (writes - at == 1) LINES(1);
  }
}

/* The count rows from the first on. The two lists have room for all lines. */
static void strip(const Shape *shape, void *const *tensors, Size first, Size count, Line *buffer,
                  char *marks, int *lists) {
  const Size *rows = (const Size *)tensors[0] + first, *sizes = (const Size *)(shape + 1);
  const Size image = ((const Size *)tensors[1])[first];
  const char *is_live = (const char *)tensors[2] + image * shape->lines;
  void *const *next = tensors + 8;
  Line losses[2] = {0};
  for (Size number = 0; number < shape->stages; number++) {
    const Stage *s = (const Stage *)sizes;
    const Link *links = (const Link *)(s + 1);
    Line *lines = buffer + s->start;
    char *own = marks + s->start;
    if (s->width) enter(s, next[1], next[2], rows, count, lines, own);
    const Size used = marked(own, s->count, lists);
    envelope((const T *)next[0] + 4 * image * s->count, lists, used, lines, losses);
    /* Rows may have entered on dead neurons, which pass nothing on. */
    for (Size k = 0; k < used; k++) own[lists[k]] = is_live[s->start + lists[k]];
    for (Size n = 0; used && n < s->links; n++)
      transposed(links + n, next + 3 + 5 * n, lines, own, is_live + links[n].start,
                 buffer + links[n].start, marks + links[n].start, lists + shape->lines);
    for (Size k = 0; k < used; k++) {
      for (Size j = 0; number + 1 == shape->stages && shape->kept && j < count; j++)
        ((T *)tensors[4])[(first + j) * s->count + lists[k]] = lines[lists[k]].numbers[j];
      /* For a whole line, a compiler would take its slow string instruction. */
      Vector *vectors = lines[lists[k]].vectors;
      vectors[0] = vectors[1] = vectors[2] = (Vector){0}, own[lists[k]] = 0;
    }
    sizes = (const Size *)(links + s->links), next += 3 + 5 * s->links;
  }
  for (int side = 0; side < 2; side++)
    memcpy((T *)tensors[3] + side * shape->rows + first, losses[side].numbers, count * sizeof(T));
}

/* The tensors are the rows to take, their images, which lines are live in each image, the rows'
 * losses, their coefficients on the first stage if those are kept, and for each thread a buffer,
 * marks and two lists. Then come each stage's table, the values that enter there and their lines,
 * and the tensors of its links. */
void kernel(const Shape *shape, void *const *tensors, const double *numbers, int threads) {
  const Size *images = tensors[1];
  #pragma omp parallel for num_threads(threads) if(threads > 1)
  for (Size thread = 0; thread < threads; thread++) {
    const Size start = thread * shape->lines;
    for (Size first = 0, end = 0, number = 0; first < shape->rows; first = end, number++) {
      while (end < shape->rows && end < first + STRIP && images[end] == images[first]) end++;
      if (number % threads == thread)
        strip(shape, tensors, first, end - first, (Line *)tensors[5] + start,
              (char *)tensors[6] + start, (int *)tensors[7] + 2 * start);
    }
  }
}
