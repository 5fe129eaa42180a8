/* A transposed convolution that skips the entries which are zero in four rows alike.
 *
 * For four rows and one pixel, the channels that are left are multiplied with a panel of the
 * weights, three vectors wide. The products are added into a canvas that has its channels last.
 * T is the type of a number, and V how many make a vector.
 */
#include <string.h>

typedef long long Size;
typedef __typeof__(__builtin_choose_expr(sizeof(T) == 4, 0u, 0ull)) Bits;
typedef T Vector __attribute__((vector_size(V * sizeof(T)), aligned(sizeof(T)), may_alias));
typedef struct { T value[4]; Size weights; } Term;
typedef struct {
  Size count, channels, h, w, planes, height, width, stride_y, stride_x, pad_y, pad_x;
  Size canvas, pitch, panels, quads, groups, scratch, places[];
} Shape;

/* Writes a term in any case, and says whether it counts. A NaN does. */
static inline int note(Term *term, const T *const *rows, Size at, Size channel) {
  Bits any = 0, bits;
  #pragma GCC unroll 4
  for (int i = 0; i < 4; i++) {
    memcpy(&bits, rows[i] + at, sizeof bits);
    memcpy(term->value + i, &bits, sizeof bits);
    any |= bits;
  }
  term->weights = 3 * channel;
  return (Bits)(any << 1) != 0;
}

/* The terms of groups first to last of a block of rows. A group is a quad of rows and a pixel. */
static void collect(const Shape *s, const T *rows, Size count, Size first, Size last,
                    Term *restrict terms, Size *restrict used) {
  const Size channels = s->channels, area = s->h * s->w, row = channels * area;
  memset(used, 0, (last - first) * sizeof(Size));
  for (Size g = first; g < last;) {
    const Size quad = g / area, from = g % area, to = area < from + last - g ? area : from + last - g;
    const T *r[4];
    for (int i = 0; i < 4; i++) r[i] = rows + (4 * quad + i < count ? 4 * quad + i : 4 * quad) * row;
    /* The inner loop is over whatever lies side by side in memory. */
    if (area == 1) {
      Size found = 0;
      for (Size k = 0; k < channels; k++)
        found += note(terms + (g - first) * (channels + 1) + found, r, k, k);
      used[g - first] = found;
    } else
      for (Size k = 0; k < channels; k++)
        for (Size p = from, own = g - first; p < to; p++, own++)
          used[own] += note(terms + own * (channels + 1) + used[own], r, k * area + p, k);
    g += to - from;
  }
}

static inline void multiply(const Term *term, Size used, const Vector *panel, T *corner, Size canvas,
                            const Size *places) {
  Vector sums[4][3] = {0};
  for (const Term *end = term + used; term < end; term++) {
    const Vector *w = panel + term->weights;
    #pragma GCC unroll 4
    for (int i = 0; i < 4; i++) {
      sums[i][0] += term->value[i] * w[0];
      sums[i][1] += term->value[i] * w[1];
      sums[i][2] += term->value[i] * w[2];
    }
  }
  #pragma GCC unroll 3
  for (int j = 0; j < 3; j++)
    #pragma GCC unroll 4
    for (int i = 0; i < 4; i++) *(Vector *)(corner + i * canvas + places[j]) += sums[i][j];
}

static void crop(const Shape *s, const T *canvas, T *result) {
  const Size planes = s->planes, height = s->height, width = s->width;
  canvas += s->pad_y * s->pitch + s->pad_x * planes;
  if (height * width == 1) {
    memcpy(result, canvas, planes * sizeof(T));
    return;
  }
  for (Size y = 0; y < height; y++)
    for (Size c = 0; c < planes; c++) {
      const T *from = canvas + y * s->pitch + c;
      T *to = result + (c * height + y) * width;
      #pragma GCC unroll 4
      for (Size x = 0; x < width; x++) to[x] = from[x * planes];
    }
}

/* The tensors are the rows, the panels, the result, and scratch memory for each thread. */
void kernel(const Shape *s, T *const *tensors, const double *numbers, int threads) {
  const Size area = s->h * s->w, quads = (s->count + 3) / 4;
  #pragma omp parallel for num_threads(threads) if(threads > 1)
  for (Size thread = 0; thread < threads; thread++) {
    Term *terms = (Term *)(tensors[3] + thread * s->scratch);
    Size *used = (Size *)(terms + s->groups * (s->channels + 1)), *corners = used + s->groups;
    T *canvases = (T *)(corners + s->groups);
    const Size end = quads * (thread + 1) / threads;
    for (Size quad = quads * thread / threads; quad < end; quad += s->quads) {
      const Size own = end - quad < s->quads ? end - quad : s->quads, left = s->count - 4 * quad;
      memset(canvases, 0, 4 * own * s->canvas * sizeof(T));
      for (Size first = 0; first < own * area; first += s->groups) {
        const Size groups = own * area - first < s->groups ? own * area - first : s->groups;
        collect(s, tensors[0] + 4 * quad * s->channels * area, left, first, first + groups, terms, used);
        for (Size g = 0; g < groups; g++) {
          const Size pixel = (first + g) % area;
          corners[g] = (first + g) / area * 4 * s->canvas + pixel / s->w * s->stride_y * s->pitch
                       + pixel % s->w * s->stride_x * s->planes;
        }
        for (Size panel = 0; panel < s->panels; panel++)
          for (Size g = 0; g < groups; g++)
            if (used[g])
              multiply(terms + g * (s->channels + 1), used[g],
                       (const Vector *)tensors[1] + panel * 3 * s->channels, canvases + corners[g],
                       s->canvas, s->places + 3 * panel);
      }
      for (Size i = 0; i < 4 * own && i < left; i++)
        crop(s, canvases + i * s->canvas,
             tensors[2] + (4 * quad + i) * s->planes * s->height * s->width);
    }
  }
}
